import { setImmediate as turn } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { mapConcurrently } from '../../src/compute/context';
import { CancelledError } from '../../src/protocol/errors';
import { context } from '../support/engine';

const items = [...Array(20).keys()];

test('results keep their order, with few items in flight', async () => {
  let [running, most] = [0, 0];
  const results = await mapConcurrently(context, items, async (item) => {
    most = Math.max(most, ++running);
    for (let wait = 0; wait < (item * 7) % 5; wait++) await turn();
    running--;
    return item * 2;
  });
  expect(results).toEqual(items.map((item) => item * 2));
  expect(most).toBe(context.pool.size + 1);
});

test('the first failure cancels the rest and is thrown once they have stopped', async () => {
  const stopped = [];
  const work = mapConcurrently(context, items, async (item, { signal }) => {
    if (item === 1) throw new Error('first');
    while (!signal.aborted) await turn();
    stopped.push(item);
    throw new CancelledError();
  });
  await expect(work).rejects.toThrow('first');
  expect(stopped).toEqual([0]);
});

test('a cancel starts no more items', async () => {
  const controller = new AbortController();
  const started = [];
  const work = mapConcurrently({ ...context, signal: controller.signal }, items, async (item) => {
    started.push(item);
    if (item === 3) controller.abort();
  });
  await expect(work).rejects.toThrow(CancelledError);
  expect(started).toEqual([0, 1, 2, 3]);
});
