// What a page may ask of the host. Pages show what strangers' files hold, so the host takes nothing on trust.
import * as z from 'zod/mini';
import { EXPORT_FORMATS } from './accuracyText';
import type { HostApi, PlanApi } from './api';
import { REWORK_KINDS } from './recipe';

const text = z.string();
const maybeText = z.optional(text);
const count = z.int().check(z.nonnegative());
const nothing = z.object({});
const value = z.union([z.number(), z.boolean(), text]);
const values = z.optional(z.record(text, z.optional(value)));

const file = { path: text };
const tensor = { ...file, tensor: text };
const sides = { rows: count, columns: count };
const MOST_TILE_CELLS = 1 << 26;
const tile = {
  region: z.object({ ...sides, row: count, column: count }),
  size: z.object(sides).check(z.refine(({ rows, columns }) => rows * columns <= MOST_TILE_CELLS)),
};
const pair = { a: text, b: text, base: maybeText };
const tensorPair = { ...pair, tensor: text, fromBase: z.boolean() };
const data = { data: maybeText, test_data: maybeText };

const expert = z.object({
  model: text,
  name: maybeText,
  fisher: maybeText,
  ...data,
  parameters: values,
});
const merge = {
  step: z.object({ method: text, base: maybeText, experts: z.array(expert), parameters: values }),
};
const rules = z.optional(z.array(z.catchall(z.object({ match: text }), z.optional(value))));
const quantize = {
  step: z.object({ model: maybeText, method: text, ...data, parameters: values, layers: rules }),
};
const plan = { ...quantize, out: maybeText, seed: z.optional(count) };
const kind = z.enum(REWORK_KINDS);
const rework = { kind, step: z.extend(quantize.step, { student: maybeText }) };
const candidate = z.object({ recipe: text, name: text.check(z.regex(/^\w+$/)) });
const tool = { model: text, base: maybeText, parameters: values };
const edit = z.object({
  method: maybeText,
  data: z.nullish(text),
  test_data: z.nullish(text),
  parameters: z.optional(z.record(text, z.nullish(value))),
  layers: rules,
});

const REQUESTS: Record<keyof (HostApi & PlanApi), z.ZodMiniType> = {
  overview: z.object(file),
  treeChildren: z.object({ ...file, node: maybeText }),
  treePath: z.object(tensor),
  searchTensors: z.object({ ...file, query: text }),
  scanRisks: z.object(file),
  tensorDetail: z.object(tensor),
  roundingErrors: z.object(tensor),
  valueTile: z.object({ ...tensor, ...tile }),
  methods: nothing,
  checkMerge: z.object(merge),
  previewMerge: z.object({ ...merge, exact: z.boolean() }),
  tensorConflicts: z.object({ ...merge, tensor: text }),
  conflictTile: z.object({ ...merge, tensor: text, ...tile }),
  diff: z.object(pair),
  tensorPair: z.object(tensorPair),
  diffTile: z.object({ ...tensorPair, ...tile }),
  evaluate: z.object({ model: text, data: text, against: maybeText, parameters: values }),
  mergeAccuracy: z.object({ ...file, data: z.array(z.nullable(text)) }),
  previewQuantization: z.object(plan),
  layerGrid: z.object({ ...plan, layer: text }),
  forecastPlan: z.object(plan),
  scanSensitivity: z.object(plan),
  fitToSize: z.object({ ...plan, megabytes: z.number() }),
  expertReport: z.object(tool),
  forecastMerge: z.object(merge),
  previewRework: z.object({ ...rework, out: maybeText }),
  explorePreferences: z.object({
    ...file,
    preference: z.array(z.number()),
    pair: z.tuple([count, count]),
  }),
  routeExamples: z.object({ bundle: text, data: text, parameters: values }),

  start: nothing,
  pickModel: z.object({ title: text, except: z.optional(z.array(text)) }),
  pickExperts: z.object({ except: z.array(text) }),
  pickFisher: z.object({ expert: text }),
  pickData: z.object({ model: text }),
  pickFile: z.object({ title: text }),
  exportAccuracy: z.object({
    report: z.looseObject({ tasks: z.array(z.looseObject({ name: text })), notes: z.array(text) }),
    format: z.enum(EXPORT_FORMATS),
  }),
  resolveOutput: z.object({ out: text }),
  pickOutput: z.object({ current: text }),
  saveRecipe: z.object(merge),
  runMerge: z.object({ ...merge, out: text, seed: z.optional(count) }),
  openCandidate: candidate,
  saveCandidate: candidate,
  saveRework: z.object(rework),
  runRework: z.object({ ...rework, out: text }),
  exportBundle: z.object({ bundle: text, experts: z.array(text), out: text }),
  extractAdapter: z.object({ ...tool, base: text, out: text }),
  writeDenseModel: z.object({ ...tool, out: text }),
  openModel: z.object(file),
  showStoredMerge: z.object(file),
  editCompression: z.object(file),

  planState: nothing,
  editPlan: z.object({ edit }),
  undoPlan: nothing,
  openPlanAsText: nothing,
  checkStep: z.object(quantize),
  runPlan: z.object({ out: text }),
  runPlanAsRecipe: nothing,
};

/** The argument without any field that the request does not have. */
export function checkedRequest(name: string, argument: unknown): unknown {
  const schema = Object.hasOwn(REQUESTS, name)
    ? REQUESTS[name as keyof typeof REQUESTS]
    : z.never();
  const { data: checked, error } = schema.safeParse(argument);
  if (!error) return checked;
  throw new Error(
    `The page's request "${name}" is malformed at "${error.issues[0].path.join('.')}".`,
  );
}

const labelled = { ...file, label: text };
const toolDraft = z.object({ model: text, base: maybeText, out: text });

/** What a page kept of its start, with which the editor restores it. */
export const keptState = z.object({
  start: z.discriminatedUnion('panel', [
    z.object({
      panel: z.enum(['merge', 'conflicts']),
      draft: z.object({ base: maybeText, experts: z.array(expert), out: text }),
    }),
    z.object({ panel: z.enum(['extraction', 'experts']), draft: toolDraft }),
    z.object({
      panel: z.literal('rework'),
      draft: z.object({ kind, model: text, data: maybeText, out: text }),
    }),
    z.object({
      panel: z.literal('accuracy'),
      label: text,
      request: z.object({ model: text, data: text, against: maybeText, parameters: values }),
    }),
    z.object({
      panel: z.literal('diff'),
      subject: z.object(labelled),
      references: z.array(z.object({ ...labelled, data: maybeText })),
      merged: z.optional(z.boolean()),
      base: maybeText,
      stored: z.optional(z.boolean()),
    }),
  ]),
});
