import { join } from 'node:path';
import { isFile, readJsonObject } from '../../checkpoint/files';
import { modelLabel } from '../../checkpoint/locate';
import { REPORT_FILE } from '../../checkpoint/staging';
import type { Comparison } from '../../protocol/api';
import { InputError } from '../../protocol/errors';
import { REPORT_VERSION, type MergeReport } from '../../protocol/merge';
import { RECIPE_METADATA_KEY } from '../../protocol/recipe';
import { openModel } from '../models';
import { parseRecipe } from '../recipe/parse';

function readReport(folder: string, recipe: string): MergeReport | undefined {
  const path = join(folder, REPORT_FILE);
  if (!isFile(path)) return undefined;
  const report = readJsonObject(path);
  if (report.weightsmith !== REPORT_VERSION) {
    throw new InputError(path, 'This report is from a newer Weightsmith.', 'Update Weightsmith.');
  }
  // A single file written into the folder of an earlier merge has nothing to do with its report.
  return JSON.stringify(report.recipe) === recipe ? (report as unknown as MergeReport) : undefined;
}

/** The comparison of a merged model with its experts, from the recipe in its header. */
export async function storedMerge(given: string): Promise<Comparison | null> {
  const { path, label, folder, metadata } = await openModel(given);
  const text = metadata.get(RECIPE_METADATA_KEY);
  if (text === undefined) return null;
  const [{ merge }] = parseRecipe(text, path).steps;
  const report = readReport(folder, text);
  const references = merge.experts.map(({ model, name, data, test_data: testData }, index) => ({
    path: model,
    data: testData ?? data,
    label: report?.experts[index].name ?? name ?? modelLabel(model),
  }));
  return { subject: { path, label }, references, merged: true, base: merge.base, report };
}
