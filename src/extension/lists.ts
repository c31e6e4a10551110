// When the palette or a list closes, the editor hands the focus back to a panel a moment later.
// That closes the next list, if it has just opened.
import * as vscode from 'vscode';

/** Nobody reads a list and turns it down so soon. */
const TOO_SOON_MS = 500;

/** Call as a list opens. What it returns says, at most once, that the user did not close it. */
export function watchForLostFocus(): () => boolean {
  let opened = Date.now();
  return () => {
    const isLost = Date.now() - opened < TOO_SOON_MS;
    opened = -Infinity;
    return isLost;
  };
}

/** Undefined if the user closes the list. */
export async function pickOne<Item extends vscode.QuickPickItem>(
  items: Item[] | Promise<Item[]>,
  options: Omit<vscode.QuickPickOptions, 'canPickMany'>,
): Promise<Item | undefined> {
  const lostFocus = watchForLostFocus();
  const show = (): Thenable<Item | undefined> => vscode.window.showQuickPick(items, options);
  return (await show()) ?? (lostFocus() ? show() : undefined);
}
