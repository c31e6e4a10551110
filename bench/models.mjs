// Synthetic checkpoints for the speed benchmarks, written once into the cache.
import {
  closeSync,
  existsSync,
  ftruncateSync,
  mkdirSync,
  openSync,
  renameSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { root } from '../scripts/project.mjs';

export const CACHE = join(root, '.cache', 'bench');

const BLOCK = 1 << 20;
const WIDTHS = { BF16: 2, F32: 4 };

function randomStream(seed) {
  let state = Math.imul(seed + 1, 0x9e3779b1) | 1;
  return () => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return ((state >>> 0) + 0.5) / 2 ** 32;
  };
}

const uniform = randomStream(0);
const normals = Float32Array.from(
  { length: 4 * BLOCK },
  () => Math.sqrt(-2 * Math.log(uniform())) * Math.cos(2 * Math.PI * uniform()),
);

/** Blocks of normal values, as windows on one pool: drawing billions afresh would take minutes. */
function normalBlocks(seed) {
  const next = randomStream(seed);
  return () => normals.subarray(Math.floor(next() * 3 * BLOCK));
}

/** `fill` gives the values of each block in turn. Without it the file is sparse, and all zeros. */
function writeCheckpoint(path, shapes, dtype, fill) {
  if (existsSync(path)) return path;
  let end = 0;
  const entries = Object.entries(shapes).map(([name, shape]) => {
    const offsets = [end, (end += WIDTHS[dtype] * shape.reduce((count, size) => count * size, 1))];
    return [name, { dtype, shape, data_offsets: offsets }];
  });
  const json = JSON.stringify({ __metadata__: { format: 'pt' }, ...Object.fromEntries(entries) });
  const header = Buffer.from(' '.repeat(8) + json.padEnd(Math.ceil(json.length / 8) * 8));
  header.writeBigUInt64LE(BigInt(header.length - 8));
  mkdirSync(dirname(path), { recursive: true });
  const file = openSync(`${path}.part`, 'w');
  writeSync(file, header);
  const values = new Float32Array(BLOCK);
  const [bits, halves] = [new Uint32Array(values.buffer), new Uint16Array(BLOCK)];
  for (let left = fill ? end : 0; left > 0; left -= BLOCK * WIDTHS[dtype]) {
    fill(values);
    if (dtype === 'BF16')
      for (let at = 0; at < BLOCK; at++) halves[at] = (bits[at] + 0x8000) >>> 16;
    writeSync(file, dtype === 'BF16' ? halves : values, 0, Math.min(left, BLOCK * WIDTHS[dtype]));
  }
  ftruncateSync(file, header.length + end);
  closeSync(file);
  renameSync(`${path}.part`, path);
  return path;
}

/** The same base values every time, plus a change a tenth their size if there is a seed for one. */
function weights(changeSeed) {
  const [base, change] = [normalBlocks(1), normalBlocks(changeSeed ?? 0)];
  const size = changeSeed === undefined ? 0 : 0.002;
  return (values) => {
    const [start, step] = [base(), change()];
    for (let at = 0; at < BLOCK; at++) values[at] = 0.02 * start[at] + size * step[at];
  };
}

function fisherValues(seed) {
  const gradients = normalBlocks(seed);
  return (values) => {
    const gradient = gradients();
    for (let at = 0; at < BLOCK; at++) values[at] = 1e-6 * gradient[at] * gradient[at];
  };
}

function llamaShapes({
  hidden_size: hidden,
  intermediate_size: inner,
  vocab_size: vocabulary,
  ...config
}) {
  const shared = (hidden / config.num_attention_heads) * config.num_key_value_heads;
  const layer = {
    input_layernorm: [hidden],
    post_attention_layernorm: [hidden],
    'self_attn.q_proj': [hidden, hidden],
    'self_attn.k_proj': [shared, hidden],
    'self_attn.v_proj': [shared, hidden],
    'self_attn.o_proj': [hidden, hidden],
    'mlp.gate_proj': [inner, hidden],
    'mlp.up_proj': [inner, hidden],
    'mlp.down_proj': [hidden, inner],
  };
  const shapes = {
    'model.embed_tokens.weight': [vocabulary, hidden],
    'model.norm.weight': [hidden],
    'lm_head.weight': [vocabulary, hidden],
  };
  for (let index = 0; index < config.num_hidden_layers; index++) {
    for (const [name, shape] of Object.entries(layer))
      shapes[`model.layers.${index}.${name}.weight`] = shape;
  }
  return shapes;
}

function llama(hidden, inner, layers, vocabulary) {
  return {
    architectures: ['LlamaForCausalLM'],
    model_type: 'llama',
    torch_dtype: 'bfloat16',
    tie_word_embeddings: false,
    hidden_size: hidden,
    intermediate_size: inner,
    num_hidden_layers: layers,
    num_attention_heads: hidden / 32,
    num_key_value_heads: hidden / 128,
    vocab_size: vocabulary,
  };
}

const SIZES = { full: llama(1024, 4864, 24, 32_000), tenth: llama(384, 1792, 16, 16_000) };

/** A bf16 base, three experts and their float32 Fisher files: 0.49 B weights each, or 0.05 B. */
export function family(size) {
  const shapes = llamaShapes(SIZES[size]);
  const model = (name, changeSeed) => {
    const path = writeCheckpoint(
      join(CACHE, size, name, 'model.safetensors'),
      shapes,
      'BF16',
      weights(changeSeed),
    );
    writeFileSync(join(dirname(path), 'config.json'), JSON.stringify(SIZES[size]));
    return path;
  };
  const seeds = [2, 3, 4];
  return {
    base: model('base'),
    experts: seeds.map((seed) => model(`expert-${seed}`, seed)),
    fisher: seeds.map((seed) =>
      writeCheckpoint(
        join(CACHE, size, `${seed}.fisher.safetensors`),
        shapes,
        'F32',
        fisherValues(10 + seed),
      ),
    ),
  };
}

/** Three float32 LoRA adapters for the family's base, on every linear layer but the head. */
export function adapters(size, rank) {
  const matrices = Object.entries(llamaShapes(SIZES[size])).filter(([name]) => /_proj/.test(name));
  const shapes = Object.fromEntries(
    matrices.flatMap(([name, [outputs, inputs]]) => [
      [`base_model.model.${name.replace('weight', 'lora_A.weight')}`, [rank, inputs]],
      [`base_model.model.${name.replace('weight', 'lora_B.weight')}`, [outputs, rank]],
    ]),
  );
  const config = {
    peft_type: 'LORA',
    r: rank,
    lora_alpha: rank,
    target_modules: [...new Set(matrices.map(([name]) => name.split('.').at(-2)))],
  };
  return [5, 6, 7].map((seed) => {
    const folder = join(CACHE, size, `rank-${rank}-adapter-${seed}`);
    const blocks = normalBlocks(seed);
    const fill = (values) =>
      values.set(
        blocks()
          .subarray(0, BLOCK)
          .map((value) => 0.02 * value),
      );
    const path = writeCheckpoint(join(folder, 'adapter_model.safetensors'), shapes, 'F32', fill);
    writeFileSync(join(folder, 'adapter_config.json'), JSON.stringify(config));
    return path;
  });
}

/** Listing reads no data, so this 16 GB file has none. */
export function sixteenGigabytes() {
  return writeCheckpoint(
    join(CACHE, '16gb.safetensors'),
    llamaShapes(llama(4096, 14_336, 32, 128_256)),
    'BF16',
  );
}

/** Small matrices, as in a mixture of experts. Seed 0 is the base of the others. */
export function manyTensors(count, seed = 0) {
  const nameOf = (index) =>
    `model.layers.${Math.floor(index / 1000)}.experts.${(index % 1000) >> 1}.w${index % 2}.weight`;
  const shapes = Object.fromEntries(
    Array.from({ length: count }, (_, index) => [nameOf(index), [16, 16]]),
  );
  return writeCheckpoint(
    join(CACHE, `many-${count}-${seed}.safetensors`),
    shapes,
    'BF16',
    weights(seed ? seed + 1 : undefined),
  );
}

export function largeMatrix() {
  return writeCheckpoint(
    join(CACHE, 'matrix.safetensors'),
    { weight: [4096, 14_336] },
    'BF16',
    weights(),
  );
}
