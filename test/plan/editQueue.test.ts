// Edits and undos of a plan that cross on their way between the editor and the extension.
import { expect, test, vi } from 'vitest';

const nextTurn = () => new Promise((resolve) => setImmediate(resolve));

/** A document with a history. As in VS Code, a command starts late the first time that it is run. */
async function openDocument(undoes) {
  const texts = ['', 'bits: 8'];
  const used = new Set(['undo']);
  const running = [];
  let at = 1;
  const document = { uri: 'plan', version: 1, getText: () => texts[at], positionAt: () => 0 };
  const move = (by) => {
    at += by;
    document.version++;
    if (by < 0) queue.takesBackUndo();
  };
  async function run(command) {
    if (!used.has(command)) await nextTurn();
    used.add(command);
    move(command === 'undo' ? -1 : 1);
  }
  let hasUndone = false;
  const undoIf = (moment) => {
    if (moment !== undoes || hasUndone) return;
    hasUndone = true;
    move(-1);
  };
  vi.resetModules();
  vi.doMock('vscode', () => ({
    Range: class {},
    TabInputCustom: String,
    WorkspaceEdit: class {
      replace = (...given) => (this.text = given[2]);
    },
    window: {
      tabGroups: {
        activeTabGroup: { activeTab: { input: Object.assign(new String(), { uri: 'plan' }) } },
      },
    },
    commands: { executeCommand: (command) => running[running.push(run(command)) - 1] },
    workspace: {
      async applyEdit({ text }) {
        texts.splice(at + 1, Infinity, text);
        move(1);
        undoIf('before the edit is confirmed');
        return true;
      },
    },
  }));
  const { EditQueue } = await import('../../src/extension/plan/edits');
  const queue = new EditQueue(document);
  return {
    texts,
    async edit(text) {
      await queue.add(async () => {
        undoIf('while the edit is worked out');
        return text;
      });
      await queue.finished;
      for (const command of running) await command;
      return document.getText();
    },
  };
}

test.each(['while the edit is worked out', 'before the edit is confirmed'])(
  'an undo %s undoes that edit, and no other',
  async (moment) => {
    const { texts, edit } = await openDocument(moment);
    expect(await edit('bits: 4')).toBe('bits: 8');
    expect(texts).toEqual(['', 'bits: 8', 'bits: 4']);
  },
);
