// Completion, hover, quick fixes and the Run lens in the text of a recipe. The worker knows the language.
import { basename } from 'node:path';
import * as vscode from 'vscode';
import type { Explanation } from '../../protocol/language';
import type { Services } from '../services';
import { fileOf, isRecipe, rangeIn, Reviews, YAML_FILES } from './reviews';

const KINDS = {
  key: vscode.CompletionItemKind.Property,
  value: vscode.CompletionItemKind.EnumMember,
  model: vscode.CompletionItemKind.File,
};
const SUGGEST = { title: 'Suggest', command: 'editor.action.triggerSuggest' };

/** A file that is only just begun shows what it is by its name. */
function mayBecomeRecipe(document: vscode.TextDocument): boolean {
  return (
    isRecipe(document) ||
    (/merge|recipe/i.test(basename(document.fileName)) && document.lineCount <= 2)
  );
}

/** VS Code's own `appendText` makes every space unbreakable, so lines would wrap inside words. */
function asMarkdown(text: string): string {
  return text
    .replace(/[^\p{L}\p{N}\s]/gu, (sign) => `&#${sign.codePointAt(0)};`)
    .replace(/\n/g, '\n\n');
}

function helpOf({ help }: Explanation): vscode.MarkdownString | undefined {
  return help === undefined ? undefined : new vscode.MarkdownString(asMarkdown(help));
}

function completions({ worker }: Services): vscode.CompletionItemProvider {
  return {
    async provideCompletionItems(document, position) {
      if (!mayBecomeRecipe(document)) return undefined;
      const request = {
        text: document.getText(),
        file: fileOf(document),
        offset: document.offsetAt(position),
      };
      const found = await worker.request('completeRecipe', request);
      if (!found) return undefined;
      const range = rangeIn(document, found.range);
      // The editor indents later lines like the line's start, and a key after a dash lies deeper.
      const dashes = ' '.repeat(
        range.start.character - document.lineAt(position).firstNonWhitespaceCharacterIndex,
      );
      return found.items.map((item, index) => ({
        label: { label: item.label, description: item.detail },
        kind: KINDS[item.kind],
        documentation: helpOf(item),
        range,
        insertText: new vscode.SnippetString().appendText(item.insert.replace('\n', `\n${dashes}`)),
        sortText: String(index).padStart(4, '0'),
        command: item.continues ? SUGGEST : undefined,
      }));
    },
  };
}

function hovers({ worker }: Services): vscode.HoverProvider {
  return {
    async provideHover(document, position) {
      if (!isRecipe(document)) return undefined;
      const found = await worker.request('hoverInRecipe', {
        text: document.getText(),
        offset: document.offsetAt(position),
      });
      if (!found) return undefined;
      const heading = new vscode.MarkdownString(
        `**${asMarkdown(found.title)}**${found.detail ? `: ${asMarkdown(found.detail)}` : ''}`,
      );
      return new vscode.Hover([heading, helpOf(found) ?? ''], rangeIn(document, found.range));
    },
  };
}

function quickFixes(reviews: Reviews): vscode.CodeActionProvider {
  return {
    provideCodeActions: (document, selection) =>
      reviews.of(document)?.diagnostics.flatMap(({ range: offsets, correction }) => {
        const range = rangeIn(document, offsets);
        if (correction === undefined || !range.intersection(selection)) return [];
        const edit = new vscode.WorkspaceEdit();
        edit.replace(document.uri, range, correction);
        return {
          title: `Change to "${correction}"`,
          kind: vscode.CodeActionKind.QuickFix,
          isPreferred: true,
          edit,
        };
      }),
  };
}

function lenses(reviews: Reviews): vscode.CodeLensProvider {
  return {
    onDidChangeCodeLenses: reviews.onDidFinish,
    provideCodeLenses(document) {
      if (!isRecipe(document)) return [];
      const top = new vscode.Range(0, 0, 0, 0);
      const summary = reviews.of(document)?.summary;
      return [
        new vscode.CodeLens(top, {
          title: '$(play) Run',
          command: 'weightsmith.runRecipe',
          arguments: [document.uri],
        }),
        ...(summary ? [new vscode.CodeLens(top, { title: summary, command: '' })] : []),
      ];
    },
  };
}

export function registerRecipeLanguage(services: Services): vscode.Disposable {
  const { languages } = vscode;
  const reviews = new Reviews(services);
  return vscode.Disposable.from(
    reviews,
    languages.registerCompletionItemProvider(YAML_FILES, completions(services), '/', '+'),
    languages.registerHoverProvider(YAML_FILES, hovers(services)),
    languages.registerCodeActionsProvider(YAML_FILES, quickFixes(reviews)),
    languages.registerCodeLensProvider(YAML_FILES, lenses(reviews)),
  );
}
