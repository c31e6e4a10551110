import * as vscode from 'vscode';
import { runAndCompare } from '../panels';
import { freshOutput, pickOutput } from '../pickers';
import type { Services } from '../services';

const RECIPE_FILE = /\.ya?ml$/i;

async function chooseRecipe(chosen: vscode.Uri | undefined): Promise<vscode.Uri | undefined> {
  const active = vscode.window.activeTextEditor?.document.uri;
  if (chosen ?? (active && RECIPE_FILE.test(active.path))) return chosen ?? active;
  return (
    await vscode.window.showOpenDialog({
      title: 'Run a recipe',
      filters: { Recipe: ['yaml', 'yml', 'json'] },
    })
  )?.[0];
}

export async function runRecipe(services: Services, [chosen]: vscode.Uri[]): Promise<void> {
  const uri = await chooseRecipe(chosen);
  if (!uri) return;
  // What runs should be what the user sees.
  await vscode.workspace.textDocuments
    .find((document) => document.isDirty && document.uri.fsPath === uri.fsPath)
    ?.save();
  const recipe = await services.worker.request('readRecipe', { path: uri.fsPath });
  await services.worker.request('checkMerge', { step: recipe.steps[0].merge });
  const out = await pickOutput(freshOutput());
  // The save dialog has already asked about replacing.
  if (out !== null)
    await runAndCompare(services, { recipe, out, recipeFile: uri.fsPath, confirmed: true });
}
