// Connects a webview to the worker and to the few things that only the editor can do.
import * as vscode from 'vscode';
import { exportAccuracy } from '../protocol/accuracyText';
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
import { Channel, type Call, type Handlers } from '../protocol/channel';
import type { ExpertsRunReport } from '../protocol/experts';
import type { BundleExportReport } from '../protocol/learned';
import type { ExtractionReport } from '../protocol/lora';
import type { RunReport } from '../protocol/merge';
import { mergeRecipe, reworkRecipe, type Recipe } from '../protocol/recipe';
import { FileChanges, pathsIn } from './fileChanges';
import { showFailure } from './messages';
import { loadPage } from './page';
import {
  absolutePath,
  freshOutput,
  pickData,
  pickExperts,
  pickFisher,
  pickModel,
  pickOutput,
} from './pickers';
import { writeOutput, type OutputOptions } from './running';
import type { Services } from './services';

/** The open comparisons, and the models that each shows, its subject first. */
const comparisons = new Map<vscode.WebviewPanel, string[]>();

function forwardedQueries({ worker }: Services, changes: FileChanges): Handlers<QueryApi> {
  const forward = (name: keyof QueryApi) => async (argument: never, call: Call) => {
    await changes.watch(pathsIn(argument));
    return worker.request(name, argument, call);
  };
  return Object.fromEntries(
    QUERIES.map((name) => [name, forward(name)]),
  ) as unknown as Handlers<QueryApi>;
}

type PanelWriter = <T>(
  out: string,
  call: Call<T>,
  write: (options: OutputOptions) => Promise<T>,
) => Promise<T>;

/** Writes outputs for a panel. Closing it leaves the work going: its notification can still cancel it. */
export function panelWriter(panel: vscode.WebviewPanel): PanelWriter {
  let closed = false;
  panel.onDidDispose(() => (closed = true));
  return (out, { signal, onProgress }, write) => {
    const cancel = new AbortController();
    signal?.addEventListener('abort', () => closed || cancel.abort());
    return write({ out: absolutePath(out), signal: cancel.signal, onProgress }).catch(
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
  start: () => PanelStart | Promise<PanelStart>,
  plan?: Handlers<PlanApi>,
): Channel<WebviewApi, HostApi> {
  const { worker, openModels } = services;
  const write = panelWriter(panel);
  const saveRecipe = async (name: string, recipe: Recipe): Promise<void> =>
    saveText(`${name}.yaml`, await worker.request('recipeText', { recipe }));
  const changes = new FileChanges(
    () => panel.visible,
    (paths) => {
      for (const path of paths) openModels.refresh(path);
      // A report comes with the page's start, and describes the model as it was.
      if (paths.includes(comparisons.get(panel)?.[0] ?? ''))
        loadPage(panel.webview, services.extensionUri);
      else channel.request('filesChanged', {}).catch(() => undefined);
    },
  );
  const channel: Channel<WebviewApi, HostApi> = new Channel<WebviewApi, HostApi>(
    (envelope) => void panel.webview.postMessage(envelope),
    {
      ...forwardedQueries(services, changes),
      ...plan,
      async start() {
        const first = await start();
        if (first.panel === 'diff') await changes.watch([first.subject.path]);
        return first;
      },
      pickModel: async ({ title, except }) => (await pickModel(services, title, except)) ?? null,
      pickExperts: ({ except }) => pickExperts(services, except),
      pickFisher: ({ expert }) => pickFisher(expert),
      pickData: ({ model }) => pickData(services, model),
      pickFile: async ({ title }) =>
        (await vscode.window.showOpenDialog({ title }))?.[0].fsPath ?? null,

      exportAccuracy: ({ report, format }) =>
        saveText(`accuracy.${format}`, exportAccuracy(report, format)),
      resolveOutput: ({ out }) => absolutePath(out),
      pickOutput: ({ current }) => pickOutput(current),
      saveRecipe: ({ step }) => saveRecipe('merge', mergeRecipe(step)),
      runMerge: ({ step, out, seed }, call) =>
        write(out, call, (options) =>
          runAndCompare(services, { ...options, recipe: mergeRecipe(step, seed) }),
        ),
      async openCandidate({ recipe: text, name }, { signal }) {
        const recipe = await worker.request('parseRecipe', { text });
        await write<RunResult>(freshOutput(name), { signal }, (options) =>
          runAndCompare(services, { ...options, recipe }),
        );
      },
      saveCandidate: async ({ recipe: text, name }) =>
        saveRecipe(name, await worker.request('parseRecipe', { text })),
      saveRework: ({ kind, step }) => saveRecipe(kind, reworkRecipe(kind, step)),
      runRework: ({ kind, step, out }, call) =>
        write(out, call, (options) =>
          runAndCompare(services, { ...options, recipe: reworkRecipe(kind, step) }),
        ),
      extractAdapter: (request, call) =>
        write(request.out, call, (options) =>
          writeOutput<ExtractionReport>(services, options, (force, inner) =>
            worker.request('extractAdapter', { ...request, out: options.out, force }, inner),
          ),
        ),
      writeDenseModel: (request, call) =>
        write(request.out, call, async (options) => {
          const { out } = options;
          const report = await writeOutput<ExpertsRunReport>(services, options, (force, inner) =>
            worker.request('writeDenseModel', { ...request, out, force }, inner),
          );
          return report && { ...report, output: out };
        }),
      exportBundle: (request, call) =>
        write(request.out, call, (options) =>
          writeOutput<BundleExportReport>(services, options, (force, inner) =>
            worker.request('exportBundle', { ...request, out: options.out, force }, inner),
          ),
        ),
      openModel: async ({ path }) => openModels.open(await worker.request('locateModel', { path })),
      showStoredMerge: async ({ path }) => {
        const comparison = await worker.request('storedMerge', { path });
        if (comparison) showComparison(services, { ...comparison, stored: true });
      },
      editCompression: async ({ path }) =>
        void (await vscode.commands.executeCommand('weightsmith.quantize', vscode.Uri.file(path))),
    },
    // On demand, to keep the schemas out of the activation.
    async (name, argument) => (await import('../protocol/requests')).checkedRequest(name, argument),
  );
  panel.webview.onDidReceiveMessage((message) => channel.receive(message));
  panel.onDidDispose(() => {
    changes.dispose();
    channel.close();
  });
  loadPage(panel.webview, services.extensionUri);
  return channel;
}

/** Connects a panel that is new, or that the editor has restored. */
export function adoptPanel(
  services: Services,
  panel: vscode.WebviewPanel,
  start: PanelStart,
): void {
  if (start.panel !== 'diff') return void connectPanel(services, panel, () => start);
  const { subject, references, stored } = start;
  comparisons.set(
    panel,
    [subject, ...references].map(({ path }) => path),
  );
  panel.onDidDispose(() => comparisons.delete(panel));
  let starts = 0;
  connectPanel(services, panel, async () => {
    if (!stored || (starts++ === 0 && start.report)) return start;
    const now = await services.worker.request('storedMerge', subject).catch(() => null);
    return { ...start, report: undefined, ...now };
  });
}

export function showPanel(services: Services, title: string, start: PanelStart): void {
  const options = { retainContextWhenHidden: true };
  const panel = vscode.window.createWebviewPanel(
    `weightsmith.${start.panel}`,
    title,
    vscode.ViewColumn.Active,
    options,
  );
  adoptPanel(services, panel, start);
}

export function showComparison(services: Services, comparison: Comparison): void {
  const { subject, references } = comparison;
  const isOfExperts = references.length > 1 && comparison.merged !== undefined;
  const other = isOfExperts ? 'experts' : references[0].label;
  showPanel(services, `${subject.label} ↔ ${other}`, { panel: 'diff', ...comparison });
}

/** Runs a recipe, then opens its result beside what it was made from. */
export async function runAndCompare(
  services: Services,
  { recipe, recipeFile, ...options }: OutputOptions & { recipe: Recipe; recipeFile?: string },
): Promise<RunResult> {
  const report = await writeOutput<RunReport>(services, options, (force, call) =>
    services.worker.request('runRecipe', { recipe, out: options.out, force, recipeFile }, call),
  );
  if (!report) return null;
  const comparison = await services.worker.request('storedMerge', { path: report.output });
  if (comparison) {
    // Panels on an output that was replaced would mix its old figures with the new values.
    const { path: written } = comparison.subject;
    for (const [panel, paths] of comparisons) if (paths.includes(written)) panel.dispose();
    const references =
      report.kind === 'merge'
        ? report.experts.map(({ path, name }, index) => ({
            ...comparison.references[index],
            path,
            label: name,
          }))
        : comparison.references;
    showComparison(services, { ...comparison, references, report, stored: true });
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
