// Models whose every value says where it came from, and recipes run on them.
import { join } from 'node:path';
import { readRecipe } from '../../src/jobs/recipe/read';
import { runRecipe } from '../../src/jobs/run';
import { context } from '../support/engine';
import { readSafetensors, tensor, writeSafetensors } from '../support/safetensors';
import { readJson, scratch, writeFile } from '../support/scratch';

/** Layer n holds `mark` + n, the embedding `mark` + 50, the norm + 60 and the head + 70. */
export function writeModel(
  folder,
  mark,
  { layers = 4, head = true, prefix = 'model.', width = 2, tokens = 3 } = {},
) {
  const filled = (value, rows) => tensor(Array(rows * width).fill(mark + value), [rows, width]);
  const tensors = {
    [`${prefix}embed_tokens.weight`]: filled(50, tokens),
    [`${prefix}norm.weight`]: filled(60, 1),
  };
  if (head) tensors['lm_head.weight'] = filled(70, tokens);
  for (let layer = 0; layer < layers; layer++)
    for (const module of ['self_attn.q_proj', 'mlp.up_proj'])
      tensors[`${prefix}layers.${layer}.${module}.weight`] = filled(layer, 2);
  writeSafetensors(join(folder, 'model.safetensors'), tensors);
  const config = {
    num_hidden_layers: layers,
    tie_word_embeddings: !head,
    layer_types: Array.from({ length: layers }, (_, layer) => `kind ${mark + layer}`),
  };
  writeFile(join(folder, 'config.json'), JSON.stringify(config));
}

/** A folder with the models base (marked 0), a (100) and b (200). */
export function family(options = {}) {
  const folder = scratch();
  ['base', 'a', 'b'].forEach((name, index) =>
    writeModel(join(folder, name), 100 * index, options[name]),
  );
  return folder;
}

export async function runFile(recipeFile) {
  const out = join(scratch(), 'out');
  const report = await runRecipe({ recipe: readRecipe(recipeFile), out, force: false }, context);
  const { tensors } = readSafetensors(join(out, 'model.safetensors'));
  const first = (name) => tensors[name]?.values[0];
  const config = readJson(join(out, 'config.json'));
  return {
    out,
    report,
    config,
    outer: ['model.embed_tokens.weight', 'model.norm.weight', 'lm_head.weight'].map(first),
    layers: (module = 'mlp.up_proj') =>
      Object.keys(tensors)
        .filter((name) => name.includes(module))
        .map((_, layer) => Number(first(`model.layers.${layer}.${module}.weight`).toFixed(3))),
  };
}

export function run(text, folder = family()) {
  return runFile(writeFile(join(folder, 'recipe.yml'), text));
}
