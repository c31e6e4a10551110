// Damaged models are refused or read, and never crash. `npm run fuzz` runs this for longer.
import { cpSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fromBinary, fromJson, toBinary, toJson } from '@bufbuild/protobuf';
import fc from 'fast-check';
import { ModelProtoSchema } from 'onnx-buf';
import { expect } from 'vitest';
import { scanRisks } from '../../src/analysis/risk';
import { valueTile } from '../../src/analysis/tiles';
import { treeChildren } from '../../src/analysis/tree';
import { numericTensor } from '../../src/checkpoint/open';
import { diffModels } from '../../src/jobs/diff';
import { overview, tensorDetail } from '../../src/jobs/inspect';
import { openModel } from '../../src/jobs/models';
import { previewQuantization } from '../../src/jobs/quantize/preview';
import { storedComparison } from '../../src/jobs/stored';
import { baseFolder, caseFolder, cases } from '../lora/support';
import { context, merge, mergeInto, stepOf } from '../support/engine';
import { framed, modelFile, tensor, writeSafetensors } from '../support/safetensors';
import { fixture, readJson, scratch, writeFile } from '../support/scratch';
import {
  byteDamage,
  fuzz,
  fuzzRefusals,
  oneOf,
  property,
  survives,
  textDamage,
  valueDamage,
} from './mutations';

/** All that the editor asks of a model that is opened. */
async function look(path) {
  const model = await openModel(path);
  overview(model);
  treeChildren(model.tensors);
  await survives(() => scanRisks(model, context));
  for (const { name } of model.tensors.slice(0, 6))
    await survives(async () => {
      const { matrix } = await tensorDetail(model, name, context, 64);
      const found = numericTensor(model, name);
      const request = { region: { row: 0, column: 0, ...matrix }, size: { rows: 4, columns: 4 } };
      if (found.count > 0)
        await valueTile(found.shape, [{ source: found.source() }], request, context);
    });
  await survives(() => diffModels({ a: path, b: path }, context));
  return model;
}

const fileWith = (name, contents) => writeFile(join(scratch(), name), contents);

function copyOf(folder) {
  const copy = join(scratch(), 'copy');
  cpSync(folder, copy, { recursive: true });
  return copy;
}

function withHeader(path, damage) {
  const file = readFileSync(path);
  const end = 8 + file.readUInt32LE();
  return framed(damage(JSON.parse(file.toString('utf8', 8, end))), file.subarray(end));
}

const SAFETENSORS = [
  fixture('formats', 'dtypes.safetensors'),
  fixture('dequantize', 'layouts.safetensors'),
  fixture('version-1', 'quantized', 'packed.safetensors'),
];
const ONNX = ['onnx', 'dequantize'].flatMap((folder) =>
  readdirSync(fixture(folder))
    .filter((name) => name.endsWith('.onnx'))
    .map((name) => fixture(folder, name)),
);

fuzzRefusals('safetensors: bytes', oneOf(SAFETENSORS, byteDamage), ([path, damage]) =>
  look(fileWith('m.safetensors', damage(readFileSync(path)))),
);

fuzzRefusals('safetensors: header', oneOf(SAFETENSORS, valueDamage), ([path, damage]) =>
  look(fileWith('m.safetensors', withHeader(path, damage))),
);

const WIDTHS = {
  BOOL: 1,
  U8: 1,
  I8: 1,
  F8_E4M3: 1,
  F16: 2,
  BF16: 2,
  I32: 4,
  F32: 4,
  I64: 8,
  F64: 8,
  C64: 8,
};
const PARTS = [
  'weight',
  'bias',
  'weight_packed',
  'weight_scale',
  'weight_shape',
  'weight_zero_point',
  'weight_g_idx',
  'lora_A.weight',
];
const anyTensor = fc.record({
  dtype: fc.constantFrom(...Object.keys(WIDTHS)),
  shape: fc.array(fc.nat(4), { maxLength: 4 }),
  filler: fc.uint8Array({ minLength: 1 }),
});

fuzz(
  'safetensors: well-formed, with any tensors',
  fc.dictionary(fc.constantFrom(...PARTS), anyTensor),
  async (parts) => {
    const tensors = Object.entries(parts).map(([part, { dtype, shape, filler }]) => {
      const bytes = shape.reduce((count, size) => count * size, WIDTHS[dtype]);
      return [`h.0.fc.${part}`, tensor(Buffer.alloc(bytes, filler), shape, dtype)];
    });
    const path = modelFile(Object.fromEntries(tensors));
    await look(path);
    await survives(() => merge(stepOf('tsv', path, [path, path])));
    await survives(() => previewQuantization({ step: { model: path, method: 'rtn' } }, context));
  },
);

fuzz('safetensors: what the metadata holds as JSON', valueDamage, (damage) => {
  const inMetadata = ({ __metadata__: metadata, ...tensors }) => {
    const entries = Object.entries<string>(metadata).filter(([, text]) => text.startsWith('{'));
    const damaged = damage(
      Object.fromEntries(entries.map(([key, text]) => [key, JSON.parse(text)])),
    );
    return {
      ...tensors,
      __metadata__: Object.fromEntries(
        Object.entries(damaged).map(([key, value]) => [key, JSON.stringify(value)]),
      ),
    };
  };
  const path = fileWith('m.safetensors', withHeader(SAFETENSORS[2], inMetadata));
  return Promise.all([survives(() => storedComparison(path)), look(path)]);
});

fuzz(
  'safetensors: empty tensors of any shape',
  fc.array(fc.constantFrom(0, 1, 3, 2 ** 22, 2 ** 31, 2 ** 52), { maxLength: 4 }),
  async (sides) => {
    const shapes = [
      [0, ...sides],
      [...sides, 0],
    ];
    const entries = shapes.map((shape, at) => [
      `h.${at}.weight`,
      { dtype: 'F32', shape, data_offsets: [0, 0] },
    ]);
    const path = fileWith('m.safetensors', framed(Object.fromEntries(entries)));
    await look(path);
    for (const method of ['della', 'arcee_fusion', 'slerp'])
      await survives(() =>
        merge(stepOf(method, path, [path], method === 'della' ? { density: 0.5 } : {})),
      );
  },
);

const ODD_NAMES = [
  '__proto__',
  'constructor',
  'toString',
  '',
  '.',
  'a..b',
  '0',
  '<b>',
  '=1+1',
  '\0',
  '"',
  '../x',
  '😀',
];
property(
  'safetensors: any names come through a merge with their values',
  fc.uniqueArray(fc.oneof(fc.constantFrom(...ODD_NAMES), fc.string({ unit: 'binary' })), {
    minLength: 1,
    maxLength: 5,
  }),
  async (names) => {
    const file = (offset) => {
      const entries = names.map(
        (name, at) =>
          `${JSON.stringify(name)}:{"dtype":"F32","shape":[1],"data_offsets":[${4 * at},${4 * at + 4}]}`,
      );
      const values = Float32Array.from(names, (_, at) => at + offset);
      return fileWith(
        'm.safetensors',
        framed(`{${entries.join()}}`, new Uint8Array(values.buffer)),
      );
    };
    const out = join(scratch(), 'out');
    // In shards, so that the index holds the names too.
    await mergeInto(out, stepOf('linear', undefined, [file(1), file(3)], { shard_size: 8 }));
    const merged = await look(out);
    const means = names.map(async (name) => (await tensorDetail(merged, name, context)).mean);
    expect(await Promise.all(means)).toEqual(names.map((_, at) => at + 2));
  },
);

async function useOnnx(bytes) {
  const path = fileWith('m.onnx', bytes);
  cpSync(fixture('onnx', 'external.bin'), join(path, '..', 'external.bin'));
  await look(path);
  await survives(() => mergeInto(join(scratch(), 'out.onnx'), stepOf('ties', path, [path])));
  await survives(() => previewQuantization({ step: { model: path, method: 'rtn' } }, context));
}

fuzzRefusals('onnx: bytes', oneOf(ONNX, byteDamage), ([path, damage]) =>
  useOnnx(damage(readFileSync(path))),
);

fuzz('onnx: fields', oneOf(ONNX, valueDamage), ([path, damage]) => {
  const fields = damage(toJson(ModelProtoSchema, fromBinary(ModelProtoSchema, readFileSync(path))));
  let bytes;
  try {
    bytes = toBinary(
      ModelProtoSchema,
      fromJson(ModelProtoSchema, JSON.parse(JSON.stringify(fields))),
    );
  } catch {
    // No file can hold a value of another type than its field's.
    fc.pre(false);
  }
  return useOnnx(bytes);
});

const INDEX = {
  metadata: { total_size: 8 },
  weight_map: { a: 'a.safetensors', b: 'b.safetensors' },
};
function sharded(index) {
  const path = fileWith('model.safetensors.index.json', index);
  for (const name of ['a', 'b'])
    writeSafetensors(join(path, '..', `${name}.safetensors`), { [name]: [1] });
  return look(path);
}
fuzzRefusals('index: text', textDamage, (damage) => sharded(damage(JSON.stringify(INDEX))));
fuzz('index: values', valueDamage, (damage) => sharded(JSON.stringify(damage(INDEX))));

fuzz('quantization config', valueDamage, (damage) => {
  const folder = copyOf(fixture('dequantize', 'vit-packed'));
  const config = readJson(join(folder, 'config.json'));
  writeFile(
    join(folder, 'config.json'),
    JSON.stringify({ ...config, ...damage({ quantization_config: config.quantization_config }) }),
  );
  return look(folder);
});

fuzz(
  'adapter config',
  oneOf(['patterns', 'one layer', 'classifier'], valueDamage),
  ([name, damage]) => {
    const folder = caseFolder(name);
    writeFile(join(folder, 'adapter_config.json'), JSON.stringify(damage(cases[name].config)));
    return look(`${baseFolder(cases[name].base)}+${folder}`);
  },
);

fuzz('report', valueDamage, (damage) => {
  const folder = copyOf(fixture('version-1', 'merged'));
  const { recipe, tensors, charts, ...rest } = readJson(join(folder, 'weightsmith-report.json'));
  writeFile(
    join(folder, 'weightsmith-report.json'),
    JSON.stringify({
      recipe,
      tensors,
      ...damage({ ...rest, earlier: [], charts: charts.slice(2) }),
    }),
  );
  return storedComparison(folder);
});

const SIDE_FILES = ['config.json', 'tokenizer.json', 'tokenizer_config.json'];
fuzz(
  'side files of a merge',
  oneOf(SIDE_FILES, fc.oneof(valueDamage, fc.tuple(textDamage))),
  ([name, damage]) => {
    const base = copyOf(fixture('parity', 'llama', 'base'));
    const path = join(base, name);
    writeFile(
      path,
      Array.isArray(damage)
        ? damage[0](readFileSync(path))
        : JSON.stringify(damage(readJson(path))),
    );
    const step = stepOf('ties', base, [fixture('parity', 'llama', 'chat')]);
    return mergeInto(join(scratch(), 'out'), {
      ...step,
      tokenizer: { source: 'union' },
      chat_template: 'chatml',
    });
  },
);

fuzz('values', fc.float32Array({ minLength: 6, maxLength: 6 }), async (values) => {
  const [base, expert] = [Array(6).fill(1), values].map((w) =>
    modelFile({ 'h.0.fc.weight': tensor(w, [2, 3]) }),
  );
  await look(expert);
  for (const method of ['ties', 'sce', 'karcher', 'namex', 'ace', 'tsv'])
    await survives(() => merge(stepOf(method, base, [expert, base])));
});
