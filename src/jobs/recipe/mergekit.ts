// The shape of mergekit's recipes, and what each means as one of ours.
import * as z from 'zod';

import { MERGE_METHODS } from '../../methods/registry';
import type { Settings } from '../../protocol/methods';
import { mergeRecipe, type ExpertEntry, type Recipe } from '../../protocol/recipe';
import { countsBase } from '../merge/choice';
import { OUTPUT_DTYPES } from '../merge/options';
import {
  chatTemplate,
  MODEL_HELP,
  optional,
  path,
  settings,
  sliceFields,
  SLICES_HELP,
  tokenizerField,
  tokenizerSource,
} from './fields';

/** It only says how mergekit stores a mask, and most published TIES recipes set it. */
export const MASK_TYPE = 'int8_mask';

const location = z.union([
  path,
  z
    .strictObject({
      path: path.describe('A folder, or a name in the local Hugging Face cache.'),
      revision: optional(z.string(), 'A branch, tag or commit.'),
    })
    .transform(({ path: name, revision }) => (revision ? `${name}@${revision}` : name)),
]);

// The long form is what mergekit writes into the folders and model cards that it makes.
const model = z.union(
  [
    path,
    z
      .strictObject({
        model: location.describe(MODEL_HELP),
        lora: optional(location, 'A LoRA adapter to apply.'),
      })
      .transform(({ model: name, lora }) => (lora ? `${name}+${lora}` : name)),
  ],
  { error: 'Expected a path or the name of a model' },
);

const dtype = z.preprocess(
  (name) => (typeof name === 'string' ? name.replace(/^torch\./, '') : name),
  z.enum(Object.keys(OUTPUT_DTYPES)),
);

const fields = z.strictObject({
  merge_method: z.string().describe('How the models are merged.'),
  base_model: optional(model, `The model that the others were fine-tuned from. ${MODEL_HELP}`),
  models: optional(
    z
      .array(
        z.strictObject({
          model: model.describe(MODEL_HELP),
          parameters: settings("This model's own parameters, such as its weight."),
        }),
      )
      .min(1),
    'The models to merge, whole.',
  ),
  slices: optional(
    z
      .array(
        z.strictObject({
          ...sliceFields(model),
          base_model: optional(model, 'The base of this slice.'),
        }),
      )
      .min(1),
    SLICES_HELP,
  ),
  parameters: settings("The method's parameters, for all models."),
  dtype: optional(dtype, 'The type of the merged weights. Arithmetic is always float32.'),
  out_dtype: optional(dtype, 'The type of the merged weights, whatever dtype says.'),
  tokenizer: tokenizerField(model),
  tokenizer_source: optional(
    tokenizerSource(model),
    "Whose tokens the output has: union for everyone's, base, or a model. Rows are matched by token.",
  ),
  chat_template: chatTemplate,
});

type Config = z.output<typeof fields>;

function withoutMaskType(parameters: Settings = {}): Settings {
  return Object.fromEntries(Object.entries(parameters).filter(([name]) => name !== MASK_TYPE));
}

/** mergekit makes the base one of the models, and some of its methods count it like the others. */
function expertsOf({
  merge_method: id,
  base_model: base,
  models,
  parameters,
}: Config): ExpertEntry[] {
  const method = MERGE_METHODS.find((candidate) => candidate.id === id);
  if (!models) return [];
  if (!method || !countsBase(method)) return models.filter((entry) => entry.model !== base);
  const lacksWeight =
    method.parameters.some(({ name }) => name === 'weight') && parameters?.weight === undefined;
  const isSingle = method.needs.experts?.max === 1;
  return base === undefined ||
    lacksWeight ||
    isSingle ||
    models.some((entry) => entry.model === base)
    ? models
    : [...models, { model: base }];
}

function translate(config: Config): Recipe {
  const outDtype = config.out_dtype ?? config.dtype;
  const source = config.tokenizer_source;
  return mergeRecipe({
    method: config.merge_method,
    base: config.base_model,
    experts: expertsOf(config),
    slices: config.slices?.map(({ sources, base_model: base, parameters }) => ({
      sources,
      base,
      parameters: parameters && withoutMaskType(parameters),
    })),
    parameters: {
      untie: true,
      ...withoutMaskType(config.parameters),
      ...(outDtype && { out_dtype: outDtype }),
    },
    tokenizer: source === undefined ? config.tokenizer : { source },
    chat_template: config.chat_template,
  });
}

export const mergekitSchema: z.ZodType<Recipe> = fields
  .refine(({ models, slices }) => !models !== !slices, {
    path: ['slices'],
    error: 'Expected either "models" or "slices"',
  })
  .refine(({ tokenizer, tokenizer_source: source }) => !tokenizer || !source, {
    path: ['tokenizer_source'],
    error: 'Expected either "tokenizer" or "tokenizer_source"',
  })
  .transform(translate);
