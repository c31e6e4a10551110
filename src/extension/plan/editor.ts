// The editor for plans. The text document is the only state, so undo, saving and hot exit are
// those of any text file.
import * as vscode from 'vscode';
import type { PlanApi } from '../../protocol/api';
import type { Handlers } from '../../protocol/channel';
import { toWireError } from '../../protocol/errors';
import type { Plan, PlanState } from '../../protocol/plan';
import { quantizeRecipe } from '../../protocol/recipe';
import { connectPanel, panelRunner } from '../panels';
import type { Services } from '../services';
import { EditQueue } from './edits';
import { outputFor } from './names';

export const PLAN_EDITOR_TYPE = 'weightsmith.plan';

/** The editor restores a plan that was never saved twice: as it was, and as text in the next tab. */
async function closeTextTwin(document: vscode.TextDocument): Promise<void> {
  const twin = vscode.window.tabGroups.activeTabGroup.tabs.find(
    ({ input }) =>
      input instanceof vscode.TabInputText && input.uri.toString() === document.uri.toString(),
  );
  if (!twin || twin.isActive) return;
  // Closing it would ask to save or discard the plan; turning it into the other tab does not.
  await vscode.window.showTextDocument(document);
  await vscode.commands.executeCommand('reopenActiveEditorWith', PLAN_EDITOR_TYPE);
}

function connectPlan(
  services: Services,
  document: vscode.TextDocument,
  panel: vscode.WebviewPanel,
): void {
  const { worker } = services;
  const file = document.uri.fsPath;
  const read = (): Promise<Plan> => worker.request('readPlan', { text: document.getText(), file });
  const state = (): Promise<PlanState> =>
    read().then(
      (plan) => ({ plan }),
      (error: unknown) => ({ error: toWireError(error) }),
    );

  const edits = new EditQueue(document);
  const run = panelRunner(services, panel);
  const handlers: Handlers<PlanApi> = {
    planState() {
      if (document.isUntitled && panel.active) closeTextTwin(document).catch(() => undefined);
      return state();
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
      return run({ recipe: (await read()).recipe, out, recipeFile }, call);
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
