// What the host accepts from a page, and when it tells one that its files have changed.
import { appendFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { FileChanges, pathsIn } from '../../src/extension/fileChanges';
import { Channel } from '../../src/protocol/channel';
import { checkedRequest } from '../../src/protocol/requests';
import { scratch, writeFile } from '../support/scratch';

test.each([
  ['overview', { path: 7 }],
  ['overview', null],
  ['constructor', {}],
  ['runRecipe', {}],
  ['runMerge', { out: 'x', step: { method: 'ties', experts: ['a'] } }],
  ['exportAccuracy', { report: { tasks: [], notes: [] }, format: '../x.sh' }],
  [
    'valueTile',
    {
      path: 'a',
      tensor: 'w',
      region: { row: 0, column: 0, rows: 1, columns: 1 },
      size: { rows: 1e6, columns: 1e6 },
    },
  ],
])('the request %s with %j is malformed', (name, argument) => {
  expect(() => checkedRequest(name, argument)).toThrow(/malformed/);
});

test('a query cannot smuggle in an output', () => {
  expect(checkedRequest('expertReport', { model: 'a', out: 'b', force: true })).toEqual({
    model: 'a',
  });
});

test('a message that is no envelope is dropped, and a malformed request never reaches its handler', async () => {
  const [post, overview] = [vi.fn(), vi.fn()];
  const channel = new Channel(post, { overview }, checkedRequest);
  for (const message of [
    null,
    'x',
    {},
    { id: 0, type: 'request' },
    { id: 0, type: 'error' },
    { id: '0', type: 'request', name: 'overview' },
  ])
    channel.receive(message);
  channel.receive({ id: 1, type: 'request', name: 'overview', argument: {} });
  await vi.waitUntil(() => post.mock.calls.length > 0);
  expect(post.mock.calls).toMatchObject([[{ id: 1, type: 'error' }]]);
  expect(overview).not.toHaveBeenCalled();
});

test("a request's files are found at any depth, and its output is not among them", () => {
  const step = { base: 'b', method: 'ties', experts: [{ model: 'm', fisher: 'f', name: 'n' }] };
  expect(pathsIn({ step, out: 'o', data: ['d', null] })).toEqual(['b', 'm', 'f', 'd']);
});

test.each([
  ['model.safetensors', 'model.safetensors'],
  ['model.safetensors', 'config.json'],
  ['model.safetensors.index.json', 'model-1-of-2.safetensors'],
  ['model.onnx', 'model.onnx.data'],
  ['.', 'model.safetensors'],
])('%s has changed when %s has, once it is no longer being written', async (watched, file) => {
  const folder = scratch();
  for (const name of watched === '.' ? [file] : [watched, file]) writeFile(join(folder, name), '1');
  const onChange = vi.fn();
  const changes = new FileChanges(() => false, onChange);
  onTestFinished(() => changes.dispose());
  await changes.watch([join(folder, watched)]);
  const callsAfter = async (act = () => {}) => {
    act();
    await changes.look();
    return onChange.mock.calls.length;
  };
  const grow = () => appendFileSync(join(folder, file), '1');
  const calls = [];
  for (const act of [
    () => void writeFile(join(folder, 'notes.txt'), ''),
    undefined,
    grow,
    grow,
    undefined,
    undefined,
    () => rmSync(join(folder, file)),
    undefined,
  ])
    calls.push(await callsAfter(act));
  expect(calls).toEqual([0, 0, 0, 0, 1, 1, 1, 2]);
});
