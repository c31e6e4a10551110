// Keeps the diagnostics of the open recipes up to date.

import * as vscode from 'vscode';
import { messageOf } from '../../protocol/errors';
import { looksLikeRecipe, type RecipeReview, type TextRange } from '../../protocol/language';
import { absolutePath } from '../pickers';
import type { Services } from '../services';

const TYPING_PAUSE = 400;

export const YAML_FILES: vscode.DocumentSelector = ['file', 'untitled'].map((scheme) => ({
  language: 'yaml',
  scheme,
}));

export function isRecipe(document: vscode.TextDocument): boolean {
  return vscode.languages.match(YAML_FILES, document) > 0 && looksLikeRecipe(document.getText());
}

/** Where its paths are relative to. */
export function fileOf({ uri }: vscode.TextDocument): string {
  return absolutePath(uri.fsPath);
}

export function rangeIn(document: vscode.TextDocument, [start, end]: TextRange): vscode.Range {
  return new vscode.Range(document.positionAt(start), document.positionAt(end));
}

export class Reviews implements vscode.Disposable {
  private readonly finished = new vscode.EventEmitter<void>();
  readonly onDidFinish = this.finished.event;
  private readonly diagnostics = vscode.languages.createDiagnosticCollection('weightsmith');
  private readonly latest = new WeakMap<vscode.TextDocument, RecipeReview & { version: number }>();
  private readonly waiting = new Map<vscode.TextDocument, NodeJS.Timeout>();
  private readonly listeners: vscode.Disposable[];

  constructor(private readonly services: Services) {
    const { workspace, window } = vscode;
    const reviewAll = (): void =>
      workspace.textDocuments.forEach((document) => this.schedule(document));
    this.listeners = [
      workspace.onDidOpenTextDocument((document) => this.schedule(document)),
      workspace.onDidChangeTextDocument(({ document }) => this.schedule(document)),
      workspace.onDidSaveTextDocument((document) => this.schedule(document)),
      workspace.onDidCloseTextDocument((document) => this.schedule(document)),
      workspace.onDidGrantWorkspaceTrust(reviewAll),
      // A model may have been downloaded while the user was elsewhere.
      window.onDidChangeActiveTextEditor((editor) => editor && this.schedule(editor.document)),
    ];
    reviewAll();
  }

  /** Undefined while the text has changed since. */
  of(document: vscode.TextDocument): RecipeReview | undefined {
    const review = this.latest.get(document);
    return review?.version === document.version ? review : undefined;
  }

  private schedule(document: vscode.TextDocument): void {
    clearTimeout(this.waiting.get(document));
    this.waiting.delete(document);
    if (document.isClosed || !isRecipe(document)) return this.diagnostics.delete(document.uri);
    this.waiting.set(
      document,
      setTimeout(() => void this.review(document), TYPING_PAUSE),
    );
  }

  private async review(document: vscode.TextDocument): Promise<void> {
    const { version, uri } = document;
    // Merely opening a stranger's recipe should not make us open the paths that it names.
    const request = {
      text: document.getText(),
      file: fileOf(document),
      withModels: vscode.workspace.isTrusted,
    };
    const review = await this.services.worker
      .request('reviewRecipe', request)
      .catch((error: unknown): RecipeReview => ({
        diagnostics: [
          {
            range: [0, 0],
            severity: 'warning',
            message: `The recipe could not be checked. ${messageOf(error)}`,
          },
        ],
      }));
    if (document.isClosed || document.version !== version) return;
    this.latest.set(document, { ...review, version });
    const { Error, Warning } = vscode.DiagnosticSeverity;
    this.diagnostics.set(
      uri,
      review.diagnostics.map(({ range, message, severity }) =>
        Object.assign(
          new vscode.Diagnostic(
            rangeIn(document, range),
            message,
            severity === 'error' ? Error : Warning,
          ),
          {
            source: 'Weightsmith',
          },
        ),
      ),
    );
    this.finished.fire();
  }

  dispose(): void {
    for (const timer of this.waiting.values()) clearTimeout(timer);
    for (const each of [...this.listeners, this.diagnostics, this.finished]) each.dispose();
  }
}
