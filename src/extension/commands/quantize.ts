import * as vscode from 'vscode';
import { quantizeRecipe } from '../../protocol/recipe';
import { modelFor } from '../pickers';
import { PLAN_EDITOR_TYPE } from '../plan/editor';
import { EditQueue } from '../plan/edits';
import { freshPlanFile } from '../plan/names';
import type { Services } from '../services';

/** Starts a plan that is written nowhere until it is saved. */
export async function quantizeCheckpoint(services: Services, chosen: vscode.Uri[]): Promise<void> {
  const model = await modelFor(services, chosen, 'The checkpoint to quantize');
  if (!model) return;
  // Its paths are absolute, so they hold wherever the plan is saved.
  const recipe = quantizeRecipe({
    model: model.path,
    method: 'rtn',
    data: model.data,
  });
  const text = await services.worker.request('recipeText', { recipe });
  const uri = vscode.Uri.file(freshPlanFile(model)).with({ scheme: 'untitled' });
  await new EditQueue(await vscode.workspace.openTextDocument(uri)).add(() => text);
  await vscode.commands.executeCommand('vscode.openWith', uri, PLAN_EDITOR_TYPE);
}
