// The shape of our recipes and of mergekit's. Parameter values are checked later, by their method.
import * as z from 'zod';
import type { ParameterValues } from '../../protocol/methods';
import { mergeRecipe, RECIPE_VERSION, type Recipe } from '../../protocol/recipe';

const path = z.string().min(1);
const value = z.union([z.number(), z.boolean(), z.string()], {
  error: 'Expected a number, true, false or text',
});
const parameters = z
  .record(z.string(), value)
  .nullish()
  .transform((values) => values ?? undefined)
  .optional();

const expert = z.preprocess(
  (entry) => (typeof entry === 'string' ? { model: entry } : entry),
  z.strictObject({
    model: path,
    name: z.string().optional(),
    fisher: path.optional(),
    data: path.optional(),
    test_data: path.optional(),
    parameters,
  }),
);

const merge = z.strictObject({
  method: z.string(),
  base: path.optional(),
  experts: z.array(expert).min(1),
  parameters,
});

const rule = z.strictObject({
  match: z.union([z.string().min(1), z.number().transform(String)], { error: 'Expected text' }),
  keep: z.boolean().optional(),
  method: z.string().optional(),
  bits: z.number().optional(),
  granularity: z.string().optional(),
  group_size: z.number().optional(),
  symmetric: z.boolean().optional(),
  clip: z.union([z.number(), z.string()], { error: 'Expected a number or mse' }).optional(),
});

const quantize = z.strictObject({
  model: path.optional(),
  method: z.string(),
  data: path.optional(),
  test_data: path.optional(),
  parameters,
  layers: z
    .array(rule)
    .nullish()
    .transform((rules) => rules ?? undefined)
    .optional(),
});

const evaluate = z.strictObject({ data: path, against: path.optional(), parameters });

const step = z
  .strictObject({
    merge: merge.optional(),
    quantize: quantize.optional(),
    evaluate: evaluate.optional(),
  })
  .refine((kinds) => Object.keys(kinds).length === 1, {
    error: 'Expected one of merge, quantize and evaluate',
  });

export const recipeSchema: z.ZodType<Recipe> = z.strictObject({
  weightsmith: z.literal(RECIPE_VERSION),
  seed: z.int().nonnegative().optional(),
  steps: z.array(step).min(1, { error: 'Expected a step' }),
});

const dtype = z.enum(['float32', 'float16', 'bfloat16']).optional();

export const mergekitSchema: z.ZodType<Recipe> = z
  .strictObject({
    merge_method: z.string(),
    base_model: path.optional(),
    models: z.array(z.strictObject({ model: path, parameters })).min(1),
    parameters,
    dtype,
    out_dtype: dtype,
  })
  .transform((config) => {
    const outDtype = config.out_dtype ?? config.dtype;
    const shared: ParameterValues = {
      ...config.parameters,
      ...(outDtype && { out_dtype: outDtype }),
    };
    // It only says how mergekit stores a mask, and most published TIES recipes set it.
    delete shared.int8_mask;
    // mergekit lists the base among the models; only its linear method averages it in.
    const averagesBase = config.merge_method === 'linear';
    const experts = config.models.filter(
      ({ model }) => averagesBase || model !== config.base_model,
    );
    return mergeRecipe({
      method: config.merge_method,
      base: config.base_model,
      experts,
      parameters: shared,
    });
  });

export const KNOWN_KEYS = {
  ours: [
    'weightsmith',
    'seed',
    'steps',
    'name',
    'fisher',
    ...[step, merge, quantize, rule, evaluate].flatMap(({ shape }) => Object.keys(shape)),
  ],
  mergekit: ['merge_method', 'base_model', 'models', 'model', 'parameters', 'dtype', 'out_dtype'],
};
