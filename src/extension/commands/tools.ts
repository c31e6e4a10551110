// The commands that work on one model and its base.
import * as vscode from 'vscode';
import type { ToolDraft } from '../../protocol/api';
import { showPanel } from '../panels';
import { freshOutput, pickModel } from '../pickers';
import type { Services } from '../services';
import { evidentBase, findModels, modelsAt } from '../workspaceModels';

async function draftFor(
  services: Services,
  chosen: vscode.Uri[],
  question: string,
  suffix: string,
): Promise<(ToolDraft & { label: string }) | undefined> {
  const path = chosen.at(0)?.fsPath ?? (await pickModel(services, question));
  if (path === undefined) return undefined;
  const models = await modelsAt(services, chosen.length > 0 ? chosen : [vscode.Uri.file(path)]);
  const model = models.find((each) => each !== evidentBase(models)) ?? models.at(0);
  if (!model) return undefined;
  const relatives =
    models.length > 1
      ? models
      : (await findModels(services)).filter(({ family }) => family === model.family);
  const base = evidentBase(relatives)?.path;
  const { label } = model;
  return {
    label,
    model: model.path,
    base: base === model.path ? undefined : base,
    out: freshOutput(`${label}-${suffix}`),
  };
}

export async function extractAdapter(services: Services, chosen: vscode.Uri[]): Promise<void> {
  const draft = await draftFor(services, chosen, 'The fine-tune to make an adapter of', 'lora');
  if (draft) showPanel(services, `Adapter of ${draft.label}`, { panel: 'extraction', draft });
}

export async function showExperts(services: Services, chosen: vscode.Uri[]): Promise<void> {
  const draft = await draftFor(services, chosen, 'The mixture-of-experts model', 'dense');
  if (draft) showPanel(services, `Experts of ${draft.label}`, { panel: 'experts', draft });
}
