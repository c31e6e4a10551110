import * as vscode from 'vscode';
import { reworkIn } from '../../protocol/recipe';
import { REWORK_WORDS } from '../../protocol/rework';
import { runAndCompare } from '../panels';
import { freshOutput, pickOutput } from '../pickers';
import { outputFor } from '../plan/names';
import type { Services } from '../services';

const RECIPE_FILE = /\.ya?ml$/i;

async function chooseRecipe(chosen: vscode.Uri | undefined): Promise<vscode.Uri | undefined> {
  const tab = vscode.window.tabGroups.activeTabGroup.activeTab?.input;
  const active =
    tab instanceof vscode.TabInputCustom ? tab.uri : vscode.window.activeTextEditor?.document.uri;
  if (chosen ?? (active && RECIPE_FILE.test(active.path))) return chosen ?? active;
  return (
    await vscode.window.showOpenDialog({
      title: 'Run a recipe',
      filters: { Recipe: ['yaml', 'yml', 'json'] },
    })
  )?.[0];
}

export async function runRecipe(services: Services, [chosen]: vscode.Uri[]): Promise<void> {
  const picked = await chooseRecipe(chosen);
  // What runs should be what the user sees.
  const isUnsaved = vscode.workspace.textDocuments.some(
    (document) => document.isDirty && document.uri.fsPath === picked?.fsPath,
  );
  const uri = picked && isUnsaved ? await vscode.workspace.save(picked) : picked;
  if (!uri) return;
  const recipe = await services.worker.request('readRecipe', { path: uri.fsPath });
  await services.worker.request('checkRecipe', { recipe });
  const last = recipe.steps.map(reworkIn).findLast(Boolean);
  const out = await pickOutput(
    recipe.steps.some(({ quantize }) => quantize)
      ? outputFor(uri.fsPath)
      : freshOutput(last && REWORK_WORDS[last.kind].done.toLowerCase()),
  );
  // The save dialog has already asked about replacing.
  if (out !== null)
    await runAndCompare(services, { recipe, out, recipeFile: uri.fsPath, confirmed: true });
}
