import * as vscode from 'vscode';

export const EDITOR_TYPE = 'weightsmith.checkpoint';

export interface Inspector {
  path: string;
  showTensor(tensor: string): void;
}

/** Knows which checkpoints are open in editors, and which was looked at last. */
export class OpenModels implements vscode.Disposable {
  /** The one looked at last is last. */
  private inspectors: Inspector[] = [];
  private readonly changed = new vscode.EventEmitter<void>();
  readonly onDidChangeCurrent = this.changed.event;

  get current(): string | undefined {
    return this.inspectors.at(-1)?.path;
  }

  get paths(): string[] {
    return this.inspectors.map(({ path }) => path);
  }

  focus(inspector: Inspector): void {
    this.update([...this.inspectors.filter((other) => other !== inspector), inspector]);
  }

  remove(inspector: Inspector): void {
    this.update(this.inspectors.filter((other) => other !== inspector));
  }

  /** `path` is the file that stands for the model. */
  async open(path: string, tensor?: string): Promise<void> {
    const options = { preview: false, preserveFocus: tensor !== undefined };
    await vscode.commands.executeCommand(
      'vscode.openWith',
      vscode.Uri.file(path),
      EDITOR_TYPE,
      options,
    );
    if (tensor !== undefined)
      this.inspectors.findLast((inspector) => inspector.path === path)?.showTensor(tensor);
  }

  /** Has the side bar read a model again that changed on disk. */
  refresh(path: string): void {
    if (this.current === path) this.changed.fire();
  }

  dispose(): void {
    this.changed.dispose();
  }

  private update(inspectors: Inspector[]): void {
    const before = this.current;
    this.inspectors = inspectors;
    if (this.current !== before) this.changed.fire();
  }
}
