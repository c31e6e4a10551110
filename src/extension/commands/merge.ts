import type * as vscode from 'vscode';
import type { FoundModel, MergeDraft } from '../../protocol/api';
import { InputError } from '../../protocol/errors';
import { showPanel } from '../panels';
import { expertOf, freshOutput } from '../pickers';
import type { Services } from '../services';
import { familyFolder, findModels, modelsAt } from '../workspaceModels';

const BASE_NAME = /(^|[-_.])(base|pretrained)$/i;
const OUTPUT_NAME = /^merged/i;
const MOST_EXPERTS_GUESSED = 8;

/** A model called "base" suggests that those beside it are its experts. */
function guessFamily(models: FoundModel[], anchor: FoundModel | undefined): FoundModel[] {
  const bases = models.filter(
    (model) =>
      BASE_NAME.test(model.label) && (!anchor || familyFolder(model) === familyFolder(anchor)),
  );
  if (bases.length !== 1) return anchor ? [anchor] : [];
  const family = models.filter(
    (model) => familyFolder(model) === familyFolder(bases[0]) && !OUTPUT_NAME.test(model.label),
  );
  return family.length <= MOST_EXPERTS_GUESSED + 1 ? family : bases;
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
    const inside = models.filter(
      (model) => familyFolder(model) === chosen[0].fsPath && !OUTPUT_NAME.test(model.label),
    );
    if (error instanceof InputError && inside.length > 0) return inside;
    throw error;
  }
}

async function draftFor(services: Services, chosen: vscode.Uri[]): Promise<MergeDraft> {
  const models = await startingModels(services, chosen);
  // Fine-tunes tend to be named after their base, with something added.
  const base =
    models.find(({ label }) => BASE_NAME.test(label)) ??
    models.toSorted((a, b) => a.label.length - b.label.length).at(0);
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
