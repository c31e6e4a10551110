import { join } from 'node:path';
import * as z from 'zod';
import { isFile, readJsonObject } from '../checkpoint/files';
import { modelLabel } from '../checkpoint/locate';
import { REPORT_FILE } from '../checkpoint/staging';
import type { Comparison } from '../protocol/api';
import { InputError } from '../protocol/errors';
import { REPORT_VERSION, type Report } from '../protocol/merge';
import { RECIPE_METADATA_KEY, REWORK_KINDS } from '../protocol/recipe';
import { openAsStored } from './models';
import { orderOfSteps } from './recipe/order';
import { parseRecipe } from './recipe/parse';

const sentences = z.array(z.string());
const outline = z.looseObject({
  kind: z.enum(['merge', 'quantize', ...REWORK_KINDS]),
  method: z.string(),
  model: z.string().optional(),
  experts: z.array(z.looseObject({ name: z.string() })).optional(),
  notes: sentences,
  warnings: sentences,
  charts: z.array(z.looseObject({ kind: z.string(), title: z.string() })),
});
/** What is read outside a panel. A panel that cannot draw the rest says so. */
const reportOutline = outline.extend({ earlier: z.array(outline).optional() });

function readReport(folder: string, recipe: string): Report | undefined {
  const path = join(folder, REPORT_FILE);
  if (!isFile(path)) return undefined;
  const report = readJsonObject(path);
  if (report.weightsmith !== REPORT_VERSION) {
    throw new InputError(path, 'This report is from a newer Weightsmith.', 'Update Weightsmith.');
  }
  // A single file written into the folder of an earlier merge has nothing to do with its report.
  if (JSON.stringify(report.recipe) !== recipe) return undefined;
  if (reportOutline.safeParse(report).success) return report as unknown as Report;
  throw new InputError(path, 'This report is damaged.', 'Delete it, or run its recipe again.');
}

/** The comparison of a model that we wrote with those it came from, by the recipe in its header. */
export async function storedComparison(given: string): Promise<Comparison | null> {
  const { path, label, folder, metadata } = await openAsStored(given);
  const text = metadata.get(RECIPE_METADATA_KEY);
  if (text === undefined) return null;
  const { writing, model = '' } = orderOfSteps(parseRecipe(text, path));
  const [subject, report] = [{ path, label }, readReport(folder, text)];
  const [{ kind, step }] = writing;
  if (kind !== 'merge') {
    const first = report?.earlier?.at(0) ?? report;
    // `data` is not offered for scoring, since half of it may have been learned from.
    const references = [
      {
        path: model,
        label: modelLabel((first?.kind !== 'merge' && first?.model) || model),
        data: step.test_data,
      },
    ];
    if (kind === 'distill' && step.student !== undefined)
      references.push({ ...references[0], path: step.student, label: modelLabel(step.student) });
    return { subject, references, report };
  }
  const merged = [report, ...(report?.earlier ?? [])].find((each) => each?.kind === 'merge');
  const references = step.experts.map(({ model, name, data, test_data: testData }, index) => ({
    path: model,
    data: testData ?? data,
    label: merged?.experts?.at(index)?.name ?? name ?? modelLabel(model),
  }));
  return { subject, references, merged: writing.length === 1, base: step.base, report };
}
