// The shape of our recipes. Parameters are checked later, by their method.
import * as z from 'zod';
import { RECIPE_VERSION, type Recipe } from '../../protocol/recipe';
import {
  chatTemplate,
  MODEL_HELP,
  optional,
  path,
  settings,
  sliceFields,
  SLICES_HELP,
  tokenizerField,
  value,
} from './fields';

const parameters = optional(z.record(z.string(), value), "The step's parameters.");
const testData = path.optional().describe('Examples for accuracy alone.');

const expert = z.preprocess(
  (entry) => (typeof entry === 'string' ? { model: entry } : entry),
  z.strictObject({
    model: path.describe(`${MODEL_HELP} An adapter on its own is applied to the base.`),
    name: z.string().optional().describe('What reports and head folders call it.'),
    fisher: path.optional().describe('A file of Fisher values.'),
    data: path.optional().describe('Examples of its task, for Fisher values, tuning and accuracy.'),
    test_data: testData,
    parameters: settings("This expert's own parameters, such as its weight."),
  }),
);

const slice = z.strictObject({
  ...sliceFields(path),
  base: path.optional().describe('The base of this slice.'),
});

const merge = z
  .strictObject({
    method: z.string().describe('How the experts are merged.'),
    base: path
      .optional()
      .describe(`The model that the experts were fine-tuned from. ${MODEL_HELP}`),
    experts: z.array(expert).default([]).describe('The models to merge.'),
    slices: optional(z.array(slice).min(1), SLICES_HELP),
    parameters: settings("The method's parameters, for all experts, and the output's."),
    tokenizer: tokenizerField(path),
    chat_template: chatTemplate,
  })
  .refine(({ experts, slices }) => experts.length > 0 || slices, {
    path: ['experts'],
    error: 'Expected at least one expert',
  });

const match = z
  .union([z.string().min(1), z.number().transform(String)], { error: 'Expected text' })
  .describe('The name or module of some layers; * matches anything.');

const rule = z.strictObject({
  match,
  keep: z.boolean().optional().describe('Leave them in float.'),
  method: z.string().optional().describe('Another method for them.'),
  bits: z.number().optional(),
  granularity: z.string().optional(),
  group_size: z.number().optional(),
  symmetric: z.boolean().optional(),
  clip: z.union([z.number(), z.string()], { error: 'Expected a number or mse' }).optional(),
  sparsity: z.number().optional(),
});

const quantize = z.strictObject({
  model: path.optional().describe(`Left out after another step. ${MODEL_HELP}`),
  method: z.string().describe('How the weights are rounded.'),
  data: path
    .optional()
    .describe('Examples to calibrate on. Without test_data, half are kept for accuracy.'),
  test_data: testData,
  parameters,
  layers: optional(z.array(rule), 'Settings for some layers. Later rules win.'),
});

const rework = z.strictObject({
  model: path.optional().describe(`Left out after another step. ${MODEL_HELP}`),
  method: z.string().describe('How it is done.'),
  data: path
    .optional()
    .describe('Examples to learn from. Without test_data, half are kept for accuracy.'),
  test_data: testData,
  parameters,
});

const sparsityRule = z.strictObject({
  match,
  keep: z.boolean().optional().describe('Leave them whole.'),
  sparsity: z.number().optional().describe('The share of their weights or channels that goes.'),
});

const prune = rework.extend({
  layers: optional(z.array(sparsityRule), 'Sparsities for some layers. Later rules win.'),
});

const distill = rework.extend({
  model: path
    .optional()
    .describe(
      `The teacher. After a prune step, by default the model that was pruned. ${MODEL_HELP}`,
    ),
  student: path
    .optional()
    .describe('By default the result of the step before, or else a narrowed copy of the teacher.'),
});

const evaluate = z.strictObject({
  data: path.describe('A file or folder of examples.'),
  against: path.optional().describe('A model to compare with.'),
  parameters,
});

const step = z
  .strictObject({
    merge: merge.optional().describe('Merges models.'),
    prune: prune.optional().describe('Zeroes weights, or removes channels.'),
    distill: distill.optional().describe('Trains a smaller model to answer as a larger one does.'),
    adapt: rework
      .optional()
      .describe('Trains a model further, or changes it as a small one changed.'),
    quantize: quantize
      .optional()
      .describe('Rounds a model, or the result of the step before, to fewer bits.'),
    evaluate: evaluate.optional().describe('Scores the result of the steps before it.'),
  })
  .refine((kinds) => Object.keys(kinds).length === 1, {
    error: 'Expected one of merge, prune, distill, adapt, quantize and evaluate',
  });

export const recipeSchema: z.ZodType<Recipe> = z.strictObject({
  weightsmith: z.literal(RECIPE_VERSION).describe('The version of the recipe format.'),
  seed: z.int().nonnegative().optional().describe('For anything random. By default 0.'),
  steps: z
    .array(step)
    .min(1, { error: 'Expected a step' })
    .describe(
      'In this order: a merge; prune, distill and adapt steps; a quantize step; evaluate steps.',
    ),
});
