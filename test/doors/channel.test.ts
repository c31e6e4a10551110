import { once } from 'node:events';
import { expect, test } from 'vitest';
import { Channel } from '../../src/protocol/channel';
import { CancelledError, InputError } from '../../src/protocol/errors';

function connect(handlers, ownHandlers = {}) {
  const postTo = (end) => (envelope) => {
    const copy = structuredClone(envelope);
    setImmediate(() => end().receive(copy));
  };
  const client = new Channel(
    postTo(() => server),
    ownHandlers,
  );
  const server = new Channel(
    postTo(() => client),
    handlers,
  );
  return { client, server };
}

test('requests cross in both directions without mixing up their answers', async () => {
  const { client, server } = connect(
    {
      slow: async (text) => `${await server.request('shout', text)}!`,
      quick: (value) => value + 1,
    },
    { shout: (text) => text.toUpperCase() },
  );
  expect(await Promise.all([client.request('slow', 'hi'), client.request('quick', 1)])).toEqual([
    'HI!',
    2,
  ]);
});

test('progress and partial results arrive before the result', async () => {
  const progress = { stage: 'Scanning', fraction: 0.5 };
  const { client } = connect({
    scan(_, { onProgress, onPartial }) {
      onProgress(progress);
      onPartial('half');
      return 'all';
    },
  });
  const seen = [];
  const note = (value) => seen.push(value);
  note(await client.request('scan', {}, { onProgress: note, onPartial: note }));
  expect(seen).toEqual([progress, 'half', 'all']);
});

test('bad input stays apart from bugs', async () => {
  const { client } = connect({
    input: () => Promise.reject(new InputError('file', 'It is empty.', 'Save it.')),
    bug: () => JSON.parse('{'),
    unsendable: () => () => {},
  });
  const failure = (name) => client.request(name, {}).catch((error) => error);
  expect(await failure('input')).toEqual(new InputError('file', 'It is empty.', 'Save it.'));
  expect(await failure('bug')).toMatchObject({
    name: 'Error',
    stack: expect.stringContaining('SyntaxError'),
  });
  expect((await failure('unsendable')).message).toMatch(/cloned/);
  expect((await failure('toString')).message).toMatch(/Unknown request/);
});

test('a cancelled request settles after the other side has cleaned up', async () => {
  const events = [];
  const { client } = connect({
    async work(_, { signal }) {
      await once(signal, 'abort');
      events.push('cleaned up');
      throw new CancelledError();
    },
  });
  const controller = new AbortController();
  const request = client.request('work', {}, { signal: controller.signal });
  controller.abort();
  await expect(request).rejects.toThrow(CancelledError);
  await expect(client.request('work', {}, { signal: controller.signal })).rejects.toThrow(
    CancelledError,
  );
  expect(events).toEqual(['cleaned up']);
});

test('closing fails what was asked and cancels what is being answered', async () => {
  let answering;
  const { client, server } = connect({
    wait: (_, { signal }) => once((answering = signal), 'abort'),
    ping: () => 1,
  });
  const waiting = client.request('wait', {});
  await client.request('ping', {});
  client.close(new Error('The worker ended.'));
  server.close();
  await expect(waiting).rejects.toThrow('The worker ended.');
  await expect(client.request('ping', {})).rejects.toThrow('The worker ended.');
  expect(answering.aborted).toBe(true);
});
