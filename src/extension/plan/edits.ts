import * as vscode from 'vscode';
import { InputError } from '../../protocol/errors';

type Rewrite = (text: string) => string | Promise<string>;

/** From the first line that differs, so that a text editor on the same plan keeps its place. */
function replacement(document: vscode.TextDocument, text: string): vscode.WorkspaceEdit {
  const before = document.getText();
  let same = 0;
  while (same < before.length && before[same] === text[same]) same++;
  const start = before.slice(0, same).lastIndexOf('\n') + 1;
  const range = new vscode.Range(document.positionAt(start), document.positionAt(before.length));
  const edit = new vscode.WorkspaceEdit();
  edit.replace(document.uri, range, text.slice(start));
  return edit;
}

/** Makes edits that take a while to work out, in order, each as one step of undo. */
export class EditQueue {
  /** Settles when those added so far are in the document, or have failed. */
  finished: Promise<unknown> = Promise.resolve();
  private waiting = 0;
  private redoing?: Thenable<unknown>;

  constructor(private readonly document: vscode.TextDocument) {}

  add(rewrite: Rewrite): Promise<void> {
    this.waiting++;
    const made = this.finished.then(() => this.make(rewrite)).finally(() => this.waiting--);
    this.finished = made.catch(() => undefined);
    return made;
  }

  /**
   * Call after an undo in the document's active editor. One that overtook an edit is taken back
   * and made again after it. One that removed a new plan's first text is only taken back.
   */
  takesBackUndo(): boolean {
    if (this.waiting === 0 && this.document.getText() !== '') return false;
    this.redoing = vscode.commands.executeCommand('redo');
    if (this.waiting > 0) {
      const { uri } = this.document;
      this.finished = this.finished.then(async () => {
        // The editor starts a command late the first time, so the undo could come before the redo.
        await this.redoing;
        const tab = vscode.window.tabGroups.activeTabGroup.activeTab?.input;
        const stillActive =
          tab instanceof vscode.TabInputCustom && tab.uri.toString() === uri.toString();
        return stillActive && vscode.commands.executeCommand('undo');
      });
    }
    return true;
  }

  private async make(rewrite: Rewrite): Promise<void> {
    const { document } = this;
    await this.redoing;
    const { version } = document;
    const text = await rewrite(document.getText());
    if (document.version === version) {
      if (text === document.getText()) return;
      if (await vscode.workspace.applyEdit(replacement(document, text))) return;
    }
    if (document.version !== version) return this.make(rewrite);
    throw new InputError(document.uri.fsPath, 'It could not be changed.', 'Is it read-only?');
  }
}
