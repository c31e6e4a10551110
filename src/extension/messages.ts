import * as vscode from 'vscode';
import { CancelledError, messageOf } from '../protocol/errors';

/** Notifications turn [text](target) into links, even to commands, and messages quote files. */
export function plainText(text: string): string {
  return text.replaceAll('](', '] (');
}

export function showFailure(error: unknown): void {
  if (!(error instanceof CancelledError))
    void vscode.window.showErrorMessage(plainText(messageOf(error)));
}
