import * as vscode from 'vscode';
import { showComparison } from '../panels';
import { pickModel } from '../pickers';
import type { Services } from '../services';
import { modelsAt } from '../workspaceModels';

/** Compares the first chosen model with each of the others, asking for what is missing. */
export async function compareCheckpoints(services: Services, chosen: vscode.Uri[]): Promise<void> {
  const models = await modelsAt(services, chosen);
  while (models.length < 2) {
    const title =
      models.length === 0 ? 'Compare this checkpoint…' : `Compare ${models[0].label} with…`;
    const path = await pickModel(
      services,
      title,
      models.map((model) => model.path),
    );
    if (path === undefined) return;
    models.push(...(await modelsAt(services, [vscode.Uri.file(path)])));
  }
  const [subject, ...references] = models;
  showComparison(services, { subject, references });
}
