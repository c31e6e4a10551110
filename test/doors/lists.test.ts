import { afterEach, expect, test, vi } from 'vitest';

afterEach(() => vi.useRealTimers());

/** Each answer is the milliseconds that the list stays open, and what was picked. */
async function pickWith(answers) {
  let shown = 0;
  vi.useFakeTimers({ toFake: ['Date'] });
  vi.resetModules();
  vi.doMock('vscode', () => ({
    window: {
      async showQuickPick() {
        const [milliseconds, picked] = answers[shown++];
        vi.setSystemTime(Date.now() + milliseconds);
        return picked;
      },
    },
  }));
  const { pickOne } = await import('../../src/extension/lists');
  return { picked: await pickOne([], {}), shown };
}

test('a list that loses the focus as it opens is shown again, but only once', async () => {
  expect(await pickWith([[60], [900, 'base']])).toEqual({ picked: 'base', shown: 2 });
  expect(await pickWith([[60], [60]])).toEqual({ picked: undefined, shown: 2 });
});

test('one that the user closes or answers is not', async () => {
  expect(await pickWith([[900]])).toEqual({ picked: undefined, shown: 1 });
  expect(await pickWith([[60, 'base']])).toEqual({ picked: 'base', shown: 1 });
});
