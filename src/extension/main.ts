import * as vscode from 'vscode';
import { compareCheckpoints } from './commands/diff';
import { computeFisherValues, evaluateCheckpoint } from './commands/evaluate';
import { findTensor } from './commands/findTensor';
import { merge, showConflicts } from './commands/merge';
import { openCheckpoint, openMarkedSample, openSample } from './commands/open';
import { quantizeCheckpoint } from './commands/quantize';
import { reworking } from './commands/rework';
import { runRecipe } from './commands/runRecipe';
import { extractAdapter, showExperts } from './commands/tools';
import { registerInspector } from './inspectorEditor';
import { registerLayerView } from './layerView';
import { showFailure } from './messages';
import { OpenModels } from './openModels';
import { registerPlanEditor } from './plan/editor';
import { registerRecipeLanguage } from './recipes/language';
import { registerRestoring } from './restoring';
import type { Services } from './services';
import { WorkerClient } from './workerClient';

/** `chosen` is what was selected in the Explorer, if the command came from there. */
type Command = (services: Services, chosen: vscode.Uri[]) => void | Promise<void>;

const COMMANDS: Record<string, Command> = {
  open: openCheckpoint,
  openSample,
  merge,
  conflicts: showConflicts,
  quantize: quantizeCheckpoint,
  prune: reworking('prune'),
  distill: reworking('distill'),
  adapt: reworking('adapt'),
  diff: compareCheckpoints,
  evaluate: evaluateCheckpoint,
  fisher: computeFisherValues,
  extractLora: extractAdapter,
  experts: showExperts,
  runRecipe,
  findTensor,
  showLog: ({ log }) => log.show(),
  restartWorker: ({ worker }) => worker.restart(),
};

export function activate(context: vscode.ExtensionContext): void {
  const log = vscode.window.createOutputChannel('Weightsmith', { log: true });
  const worker = new WorkerClient(context.asAbsolutePath('dist/worker.js'), log);
  const services: Services = {
    extensionUri: context.extensionUri,
    log,
    worker,
    openModels: new OpenModels(),
  };
  context.subscriptions.push(
    worker,
    services.openModels,
    registerInspector(services),
    registerPlanEditor(services),
    registerLayerView(services),
    registerRecipeLanguage(services),
    registerRestoring(services),
    log,
  );

  const { version } = context.extension.packageJSON as { version: string };
  log.info(
    `Weightsmith ${version} on ${process.platform}-${process.arch}, Node ${process.versions.node}.`,
  );
  openMarkedSample(services).catch(showFailure);

  for (const [name, command] of Object.entries(COMMANDS)) {
    // Menus pass the clicked item and then, in the Explorer only, the whole selection.
    const handler = async (clicked: unknown, selection: unknown): Promise<void> => {
      const items: unknown[] =
        Array.isArray(selection) && selection.length > 0 ? selection : [clicked];
      try {
        await command(
          services,
          items.filter((item) => item instanceof vscode.Uri),
        );
      } catch (error) {
        showFailure(error);
      }
    };
    context.subscriptions.push(vscode.commands.registerCommand(`weightsmith.${name}`, handler));
  }
}
