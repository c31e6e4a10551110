import { extname } from 'node:path';
import type * as vscode from 'vscode';
import type { FoundModel, MergeDraft } from '../../protocol/api';
import { InputError } from '../../protocol/errors';
import { showPanel } from '../panels';
import { expertOf, freshOutput } from '../pickers';
import type { Services } from '../services';
import { BASE_NAME, evidentBase, findModels, modelsAt } from '../workspaceModels';

const MOST_EXPERTS_GUESSED = 8;

const isOutput = ({ output, label }: FoundModel): boolean => output ?? /^merged/i.test(label);

/** A model called "base" suggests that those beside it, in its format, are its experts. */
function guessFamily(models: FoundModel[], anchor: FoundModel | undefined): FoundModel[] {
  const alike = (a: FoundModel, b: FoundModel): boolean =>
    a.family === b.family && (extname(a.path) === '.onnx') === (extname(b.path) === '.onnx');
  const bases = models.filter(
    (model) => !model.adapter && BASE_NAME.test(model.label) && (!anchor || alike(model, anchor)),
  );
  if (bases.length !== 1) return anchor ? [anchor] : [];
  const family = models.filter(
    (model) => alike(model, bases[0]) && (model === bases[0] || !isOutput(model)),
  );
  return family.length <= MOST_EXPERTS_GUESSED + 1
    ? family
    : family.filter((model) => model === bases[0] || model.path === anchor?.path);
}

async function startingModels(services: Services, chosen: vscode.Uri[]): Promise<FoundModel[]> {
  if (chosen.length > 1) return modelsAt(services, chosen);
  const models = await findModels(services);
  if (chosen.length === 0)
    return guessFamily(
      models,
      models.find(({ path }) => path === services.openModels.current),
    );
  try {
    return guessFamily(models, (await modelsAt(services, chosen)).at(0));
  } catch (error) {
    // A folder that is not one model may hold several.
    const inside = models.filter((model) => model.family === chosen[0].fsPath && !isOutput(model));
    if (!(error instanceof InputError) || inside.length === 0) throw error;
    const family = guessFamily(inside, undefined);
    if (family.length > 0) return family;
    return inside.length <= MOST_EXPERTS_GUESSED + 1 ? inside : [];
  }
}

async function draftFor(services: Services, chosen: vscode.Uri[]): Promise<MergeDraft> {
  const models = await startingModels(services, chosen);
  const base = evidentBase(models);
  return {
    base: base?.path,
    experts: models.filter((model) => model !== base).map(expertOf),
    out: freshOutput(),
  };
}

export async function merge(services: Services, chosen: vscode.Uri[]): Promise<void> {
  showPanel(services, 'Merge', { panel: 'merge', draft: await draftFor(services, chosen) });
}

export async function showConflicts(services: Services, chosen: vscode.Uri[]): Promise<void> {
  showPanel(services, 'Sign conflicts', {
    panel: 'conflicts',
    draft: await draftFor(services, chosen),
  });
}
