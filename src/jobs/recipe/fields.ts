// The parts that our recipes and mergekit's have in common. Descriptions are the editor's hover text.
import * as z from 'zod';
import type { Settings } from '../../protocol/methods';
import type { SliceSource, TokenizerSettings } from '../../protocol/recipe';
import { CHAT_TEMPLATE_NAMES } from '../merge/tokenizer/templates';

type Optional<Value> = z.ZodOptional<z.ZodType<Value | undefined>>;

/** YAML gives null for a key with nothing after it. */
export function optional<Value>(schema: z.ZodType<Value>, description: string): Optional<Value> {
  return schema
    .nullish()
    .transform((given): Value | undefined => given ?? undefined)
    .optional()
    .describe(description);
}

export const path = z.string().min(1);
export const MODEL_HELP =
  'A file or folder, or a name in the local Hugging Face cache. MODEL+ADAPTER applies a LoRA adapter.';

export const value = z.union([z.number(), z.boolean(), z.string()], {
  error: 'Expected a number, true, false or text',
});

const gradient = z.union([value, z.array(value).min(1)], {
  error: 'Expected a value, or a list of values from the first layer to the last',
});

const filtered = z.strictObject({
  filter: optional(
    z.string(),
    'Holds for the tensors whose name contains this text. The first match wins, and an entry without a filter matches all.',
  ),
  value: gradient.describe('One value, or a list that is spread from the first layer to the last.'),
});

const setting = z.union([gradient, z.array(filtered).min(1), filtered.transform((one) => [one])], {
  error: 'Expected a value, a list of values, or a list of entries with "filter" and "value"',
});

export function settings(description: string): Optional<Settings> {
  return optional(z.record(z.string(), setting), description);
}

const layerRange = z
  .tuple([z.int().nonnegative(), z.int().nonnegative()], {
    error: 'Expected two layer numbers, as in [0, 16]',
  })
  .refine(([first, end]) => first < end, { error: 'Expected the end to be after the start' })
  .describe('[first, end]: the layers from first, counted from 0, up to but without end.');

/** `model` is how the dialect names one. */
export function sliceFields(model: z.ZodType<string>): {
  sources: z.ZodType<SliceSource[]>;
  parameters: Optional<Settings>;
} {
  const source = z.strictObject({
    model: model.describe(MODEL_HELP),
    layer_range: layerRange,
    parameters: settings("This source's own parameters, such as its weight."),
  });
  return {
    sources: z.array(source).min(1).describe('Equally many layers of each model, merged in step.'),
    parameters: settings("Parameters for this slice, which override the recipe's."),
  };
}

export const SLICES_HELP =
  "Runs of layers, stacked in this order. The embeddings come from the first slice's models, and the final norm and head from the last's.";

export function tokenizerSource(model: z.ZodType<string>): z.ZodType<string> {
  return model.meta({ suggestions: ['union', 'base'] });
}

export function tokenizerField(model: z.ZodType<string>): Optional<TokenizerSettings> {
  const source = z.union(
    [
      z.strictObject({
        kind: z.literal('model_token').describe("Take the row of one of a model's tokens."),
        model: model.describe(MODEL_HELP),
        token: optional(z.string(), 'That token, by its text.'),
        token_id: optional(z.int().nonnegative(), 'That token, by its id.'),
      }),
      z.strictObject({ kind: z.literal('zero').describe('Use a row of zeros.') }),
      model,
    ],
    { error: 'Expected a model, or a "kind" of model_token or zero' },
  );
  const token = z.strictObject({
    source: source.describe("Where the token's row comes from for the models that lack it."),
    force: z.boolean().optional().describe('Use that row for every model.'),
  });
  return optional(
    z.strictObject({
      source: tokenizerSource(model)
        .default('union')
        .describe("Whose tokens the output has: union for everyone's, base, or a model."),
      tokens: optional(
        z.record(z.string(), token),
        'Rows for single tokens, which are added if new.',
      ),
      pad_to_multiple_of: optional(
        z.int().positive(),
        'Add rows to the embeddings until their number is a multiple of this.',
      ),
    }),
    'Matches embedding rows by token, and writes the tokenizer that goes with them.',
  );
}

export const chatTemplate = optional(
  z.string().meta({ suggestions: ['auto', ...CHAT_TEMPLATE_NAMES] }),
  "The output's chat template: auto for the commonest among the models, a built-in one, or Jinja text.",
);
