// Connects a webview to the worker and to the few things that only the editor can do.
import * as vscode from 'vscode';
import {
  QUERIES,
  type Comparison,
  type HostApi,
  type PanelStart,
  type QueryApi,
  type WebviewApi,
} from '../protocol/api';
import { Channel, type Call, type Envelope, type Handlers } from '../protocol/channel';
import { mergeRecipe, type MergeStep } from '../protocol/recipe';
import { absolutePath, pickExperts, pickFisher, pickModel, pickOutput } from './pickers';
import { showFailure } from './messages';
import { loadPage } from './page';
import { runWithProgress, type RunOptions } from './running';
import type { Services } from './services';

function forwardedQueries({ worker }: Services): Handlers<QueryApi> {
  const forward = (name: keyof QueryApi) => (argument: never, call: Call) =>
    worker.request(name, argument, call);
  return Object.fromEntries(
    QUERIES.map((name) => [name, forward(name)]),
  ) as unknown as Handlers<QueryApi>;
}

export function connectPanel(
  services: Services,
  panel: vscode.WebviewPanel,
  start: () => PanelStart,
): Channel<WebviewApi, HostApi> {
  const { worker, openModels } = services;
  let closed = false;
  const channel = new Channel<WebviewApi, HostApi>(
    (envelope) => void panel.webview.postMessage(envelope),
    {
      ...forwardedQueries(services),
      start,
      pickBase: async () =>
        (await pickModel(services, 'The base model that the experts were fine-tuned from')) ?? null,
      pickExperts: ({ except }) => pickExperts(services, except),
      pickFisher: ({ expert }) => pickFisher(expert),
      pickOutput: ({ current }) => pickOutput(current),
      saveRecipe: ({ step }) => saveRecipe(services, step),
      runMerge: ({ step, out }, { signal, onProgress }) => {
        // Closing the panel leaves the merge running: its notification can still cancel it.
        const cancel = new AbortController();
        signal?.addEventListener('abort', () => closed || cancel.abort());
        const options = { signal: cancel.signal, onProgress };
        return runAndCompare(services, {
          recipe: mergeRecipe(step),
          out: absolutePath(out),
          ...options,
        }).catch((error: unknown) => {
          if (closed) showFailure(error);
          throw error;
        });
      },
      openModel: async ({ path }) => openModels.open(await worker.request('locateModel', { path })),
      showStoredMerge: async ({ path }) => {
        const comparison = await worker.request('storedMerge', { path });
        if (comparison) showComparison(services, comparison);
      },
    },
  );
  panel.webview.onDidReceiveMessage((envelope: Envelope) => channel.receive(envelope));
  panel.onDidDispose(() => {
    closed = true;
    channel.close();
  });
  loadPage(panel.webview, services.extensionUri);
  return channel;
}

export function showPanel(services: Services, title: string, start: PanelStart): void {
  const options = { retainContextWhenHidden: true };
  const panel = vscode.window.createWebviewPanel(
    `weightsmith.${start.panel}`,
    title,
    vscode.ViewColumn.Active,
    options,
  );
  connectPanel(services, panel, () => start);
}

export function showComparison(services: Services, comparison: Comparison): void {
  const { subject, references } = comparison;
  const other = references.length === 1 ? references[0].label : 'experts';
  showPanel(services, `${subject.label} ↔ ${other}`, { panel: 'diff', ...comparison });
}

/** Runs a recipe, then opens its result beside the experts. Null if the user backs out. */
export async function runAndCompare(
  services: Services,
  options: RunOptions,
): Promise<{ output: string; seconds: number } | null> {
  const report = await runWithProgress(services, options);
  if (!report) return null;
  const comparison = await services.worker.request('storedMerge', { path: report.output });
  if (comparison) {
    const references = report.experts.map(({ path, name }) => ({ path, label: name }));
    showComparison(services, { ...comparison, references, report });
  }
  return { output: report.output, seconds: report.seconds };
}

async function saveRecipe({ worker }: Services, step: MergeStep): Promise<void> {
  const uri = await vscode.window.showSaveDialog({
    title: 'Save the recipe',
    defaultUri: vscode.Uri.file(absolutePath('merge.yaml')),
    filters: { Recipe: ['yaml', 'yml'] },
  });
  if (!uri) return;
  await vscode.workspace.fs.writeFile(
    uri,
    Buffer.from(await worker.request('recipeText', { recipe: mergeRecipe(step) })),
  );
  await vscode.window.showTextDocument(uri);
}
