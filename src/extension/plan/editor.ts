// The editor for plans. The text document is the only state, so undo, saving and hot exit are
// those of any text file.
import * as vscode from 'vscode';
import type { PlanApi } from '../../protocol/api';
import type { Handlers } from '../../protocol/channel';
import { toWireError } from '../../protocol/errors';
import type { Plan, PlanState } from '../../protocol/plan';
import { quantizeRecipe } from '../../protocol/recipe';
import { connectPanel, panelWriter, runAndCompare } from '../panels';
import type { Services } from '../services';
import { EditQueue } from './edits';
import { outputFor } from './names';

export const PLAN_EDITOR_TYPE = 'weightsmith.plan';

/**
 * The editor restores a plan that was never saved twice: as it was, and in a text tab. In a remote
 * window that tab is another document, which falls behind and could be saved over the plan.
 */
async function closeTextTwin(
  document: vscode.TextDocument,
  panel: vscode.WebviewPanel,
): Promise<void> {
  const { uri } = document;
  const input = vscode.window.tabGroups.activeTabGroup.tabs
    .flatMap((tab) => (!tab.isActive && tab.input instanceof vscode.TabInputText ? tab.input : []))
    .find((text) => text.uri.scheme === uri.scheme && text.uri.path === uri.path);
  if (!input) return;
  const { document: twin } = await vscode.window.showTextDocument(input.uri);
  // Closing the plan's own text would ask to save or discard it; turning it into this tab does not.
  if (twin.uri.authority === uri.authority)
    await vscode.commands.executeCommand('reopenActiveEditorWith', PLAN_EDITOR_TYPE);
  else if (
    ['', document.getText()].includes(twin.getText()) &&
    vscode.window.activeTextEditor?.document === twin
  )
    await vscode.commands.executeCommand('workbench.action.revertAndCloseActiveEditor');
  panel.reveal();
}

function connectPlan(
  services: Services,
  document: vscode.TextDocument,
  panel: vscode.WebviewPanel,
): void {
  const { worker } = services;
  const file = document.uri.fsPath;
  const read = (): Promise<Plan> => worker.request('readPlan', { text: document.getText(), file });
  const readState = (): Promise<PlanState> =>
    read().then(
      (plan) => ({ plan }),
      (error: unknown) => ({ error: toWireError(error) }),
    );
  // An edit and the change that it causes ask for the same state.
  let latest: { version: number; state: Promise<PlanState> } | undefined;
  const state = (): Promise<PlanState> => {
    const { version } = document;
    if (latest?.version !== version) latest = { version, state: readState() };
    return latest.state;
  };

  const edits = new EditQueue(document);
  const write = panelWriter(panel);
  const handlers: Handlers<PlanApi> = {
    planState() {
      if (document.isUntitled && panel.active)
        closeTextTwin(document, panel).catch(() => undefined);
      return readState();
    },
    async editPlan({ edit }) {
      await edits.add((text) => worker.request('editPlan', { text, file, edit }));
      return state();
    },
    undoPlan: async () => void (await vscode.commands.executeCommand('undo')),
    openPlanAsText: async () =>
      void (await vscode.window.showTextDocument(document, vscode.ViewColumn.Beside)),
    checkStep: ({ step }) => worker.request('checkRecipe', { recipe: quantizeRecipe(step) }),
    runPlanAsRecipe: async () =>
      void (await vscode.commands.executeCommand('weightsmith.runRecipe', document.uri)),
    async runPlan({ out }, call) {
      await edits.finished;
      const recipeFile = document.isUntitled ? undefined : file;
      const { recipe } = await read();
      return write(out, call, (options) =>
        runAndCompare(services, { ...options, recipe, recipeFile }),
      );
    },
  };
  const channel = connectPanel(
    services,
    panel,
    () => ({ panel: 'plan', out: outputFor(file) }),
    handlers,
  );

  const changes = vscode.workspace.onDidChangeTextDocument((event) => {
    if (event.document !== document || event.contentChanges.length === 0) return;
    const undone = event.reason === vscode.TextDocumentChangeReason.Undo;
    if (undone && panel.active && edits.takesBackUndo()) return;
    state()
      .then((now) => channel.request('showPlan', now))
      .catch(() => undefined);
  });
  panel.onDidDispose(() => void changes.dispose());
}

export function registerPlanEditor(services: Services): vscode.Disposable {
  return vscode.window.registerCustomEditorProvider(
    PLAN_EDITOR_TYPE,
    { resolveCustomTextEditor: (document, panel) => connectPlan(services, document, panel) },
    { webviewOptions: { retainContextWhenHidden: true } },
  );
}
