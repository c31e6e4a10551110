// Connects a webview to the worker and to the few things that only the editor can do.
import * as vscode from 'vscode';
import {
  QUERIES,
  type Comparison,
  type HostApi,
  type PanelStart,
  type PlanApi,
  type QueryApi,
  type RunResult,
  type WebviewApi,
} from '../protocol/api';
import { exportAccuracy } from '../protocol/accuracyText';
import { Channel, type Call, type Envelope, type Handlers } from '../protocol/channel';
import { mergeRecipe } from '../protocol/recipe';
import { absolutePath, pickData, pickExperts, pickFisher, pickModel, pickOutput } from './pickers';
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

/** Runs recipes for a panel. Closing it leaves a run going: its notification can still cancel it. */
export function panelRunner(
  services: Services,
  panel: vscode.WebviewPanel,
): (options: RunOptions, call: Call<RunResult>) => Promise<RunResult> {
  let closed = false;
  panel.onDidDispose(() => (closed = true));
  return (options, { signal, onProgress }) => {
    const cancel = new AbortController();
    signal?.addEventListener('abort', () => closed || cancel.abort());
    const out = absolutePath(options.out);
    return runAndCompare(services, { ...options, out, signal: cancel.signal, onProgress }).catch(
      (error: unknown) => {
        if (closed || !panel.visible) showFailure(error);
        throw error;
      },
    );
  };
}

export function connectPanel(
  services: Services,
  panel: vscode.WebviewPanel,
  start: () => PanelStart,
  plan?: Handlers<PlanApi>,
): Channel<WebviewApi, HostApi> {
  const { worker, openModels } = services;
  const run = panelRunner(services, panel);
  const channel = new Channel<WebviewApi, HostApi>(
    (envelope) => void panel.webview.postMessage(envelope),
    {
      ...forwardedQueries(services),
      ...plan,
      start,
      pickBase: async () =>
        (await pickModel(services, 'The base model that the experts were fine-tuned from')) ?? null,
      pickExperts: ({ except }) => pickExperts(services, except),
      pickFisher: ({ expert }) => pickFisher(expert),
      pickData: ({ model }) => pickData(services, model),
      pickReference: async ({ except }) =>
        (await pickModel(services, 'The model to compare with', [except])) ?? null,
      exportAccuracy: ({ report, format }) =>
        saveText(`accuracy.${format}`, exportAccuracy(report, format)),
      resolveOutput: ({ out }) => absolutePath(out),
      pickOutput: ({ current }) => pickOutput(current),
      saveRecipe: async ({ step }) =>
        saveText('merge.yaml', await worker.request('recipeText', { recipe: mergeRecipe(step) })),
      runMerge: ({ step, out }, call) => run({ recipe: mergeRecipe(step), out }, call),
      openModel: async ({ path }) => openModels.open(await worker.request('locateModel', { path })),
      showStoredMerge: async ({ path }) => {
        const comparison = await worker.request('storedMerge', { path });
        if (comparison) showComparison(services, comparison);
      },
      editCompression: async ({ path }) =>
        void (await vscode.commands.executeCommand('weightsmith.quantize', vscode.Uri.file(path))),
    },
  );
  panel.webview.onDidReceiveMessage((envelope: Envelope) => channel.receive(envelope));
  panel.onDidDispose(() => channel.close());
  loadPage(panel.webview, services.extensionUri);
  return channel;
}

export function showPanel(
  services: Services,
  title: string,
  start: PanelStart,
): vscode.WebviewPanel {
  const options = { retainContextWhenHidden: true };
  const panel = vscode.window.createWebviewPanel(
    `weightsmith.${start.panel}`,
    title,
    vscode.ViewColumn.Active,
    options,
  );
  connectPanel(services, panel, () => start);
  return panel;
}

/** The open comparisons, and the models that each shows. */
const comparisons = new Map<vscode.WebviewPanel, string[]>();

export function showComparison(services: Services, comparison: Comparison): void {
  const { subject, references } = comparison;
  const other = references.length === 1 ? references[0].label : 'experts';
  const panel = showPanel(services, `${subject.label} ↔ ${other}`, {
    panel: 'diff',
    ...comparison,
  });
  comparisons.set(
    panel,
    [subject, ...references].map(({ path }) => path),
  );
  panel.onDidDispose(() => comparisons.delete(panel));
}

/** Runs a recipe, then opens its result beside what it was made from. */
export async function runAndCompare(services: Services, options: RunOptions): Promise<RunResult> {
  const report = await runWithProgress(services, options);
  if (!report) return null;
  const comparison = await services.worker.request('storedMerge', { path: report.output });
  if (comparison) {
    // Panels on an output that was replaced would mix its old figures with the new values.
    const { path: written } = comparison.subject;
    for (const [panel, paths] of comparisons) if (paths.includes(written)) panel.dispose();
    services.openModels.refresh(written);
    const references =
      report.kind === 'merge'
        ? report.experts.map(({ path, name }, index) => ({
            ...comparison.references[index],
            path,
            label: name,
          }))
        : comparison.references;
    showComparison(services, { ...comparison, references, report });
  }
  return { output: report.output, seconds: report.seconds };
}

async function saveText(suggestedName: string, text: string): Promise<void> {
  const uri = await vscode.window.showSaveDialog({
    defaultUri: vscode.Uri.file(absolutePath(suggestedName)),
  });
  if (!uri) return;
  await vscode.workspace.fs.writeFile(uri, Buffer.from(text));
  await vscode.window.showTextDocument(uri);
}
