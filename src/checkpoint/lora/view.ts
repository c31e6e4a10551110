// A model with an adapter, as one checkpoint. Nothing is computed until a tensor is read.
import { dirname, join } from 'node:path';
import { InputError } from '../../protocol/errors';
import { EXTRACTION_VERSION } from '../../protocol/lora';
import { RECIPE_METADATA_KEY } from '../../protocol/recipe';
import { isFile, realPath, withFile } from '../files';
import { inNaturalOrder } from '../order';
import { signOfQuantization } from '../quantized';
import type { Checkpoint, Tensor } from '../types';
import { findRecordedBase } from './base';
import { adapterConfigPath, readAdapterConfig } from './config';
import { contentsOf, isAdapter } from './contents';
import { Edit } from './edit';
import { configChangesOf } from './modelConfig';
import { summarizeAdapter } from './summary';

export const EXTRACTION_METADATA_KEY = 'weightsmith.lora';

const VOCABULARY_FILES = [
  'tokenizer.json',
  'vocab.txt',
  'vocab.json',
  'tokenizer.model',
  'spiece.model',
];

function checkPair(base: Checkpoint, adapter: Checkpoint): void {
  const fail = (subject: Checkpoint, problem: string, advice: string): never => {
    throw new InputError(subject.path, problem, advice);
  };
  if (isAdapter(base))
    fail(base, 'This is an adapter, not a base for one.', 'Name the model first: MODEL+ADAPTER.');
  if (!isAdapter(adapter))
    fail(
      adapter,
      'This is not a PEFT adapter.',
      `After the plus, name the folder that PEFT wrote.`,
    );
  const evidence = signOfQuantization(base);
  if (evidence)
    fail(
      base,
      `The model is quantized (${evidence}), and an adapter cannot be added to codes.`,
      'Name the float model that it was made from, as in MODEL+ADAPTER.',
    );
  if (base.format !== 'safetensors')
    fail(base, 'An adapter cannot be applied to an ONNX graph.', 'Use the safetensors model.');
  if (Number(adapter.metadata.get(EXTRACTION_METADATA_KEY) ?? 0) > EXTRACTION_VERSION)
    fail(adapter, 'This adapter is from a newer Weightsmith.', 'Update Weightsmith.');
}

/** A bare model that gains a head takes the prefix that sets a body apart from its head. */
function namedTensors(base: Checkpoint, { tensors, naming }: Edit): Tensor[] {
  const prefix = tensors.size > base.byName.size ? naming.prefix : '';
  const named = [...tensors].map(([key, tensor]): Tensor => {
    const name = base.byName.has(key) ? prefix + key : key;
    const source: Tensor['source'] = () => ({ ...tensor.source(), tensor: name });
    return { ...tensor, name, modulePath: name, source };
  });
  return inNaturalOrder(named, ({ name }) => name);
}

function otherBaseWarnings(base: Checkpoint, adapter: Checkpoint): string[] {
  const recorded = base.adapted ? undefined : findRecordedBase(adapter.path);
  return recorded && realPath(recorded) !== realPath(base.path)
    ? [`${adapter.label} was trained on ${recorded}, and is applied to ${base.path}.`]
    : [];
}

export function applyAdapter(base: Checkpoint, adapter: Checkpoint): Checkpoint {
  checkPair(base, adapter);
  const configPath = adapterConfigPath(adapter.path);
  const stamps = new Map([...base.stamps, ...adapter.stamps]);
  if (isFile(configPath))
    stamps.set(
      configPath,
      withFile(configPath, ({ stamp }) => stamp),
    );
  const config = readAdapterConfig(adapter.path);
  const edit = new Edit(base, adapter, config, contentsOf(adapter, config));
  const tensors = namedTensors(base, edit);
  const folder = dirname(adapter.path);
  const hasTokenizer = VOCABULARY_FILES.some((name) => isFile(join(folder, name)));
  const view: Checkpoint = {
    format: base.format,
    path: `${base.path}+${adapter.path}`,
    label: adapter.label,
    folder: base.folder,
    tokenizerFolder: hasTokenizer ? folder : base.tokenizerFolder,
    tensors,
    byName: new Map(tensors.map((tensor) => [tensor.name, tensor])),
    stamps,
    // The base's recipe does not make this model.
    metadata: new Map([...base.metadata].filter(([key]) => key !== RECIPE_METADATA_KEY)),
    warnings: [
      ...base.warnings,
      ...adapter.warnings,
      ...edit.warnings,
      ...otherBaseWarnings(base, adapter),
    ],
    adapted: { base, adapter: summarizeAdapter(adapter, base) },
  };
  const changes = configChangesOf(view, base, adapter, config, edit.untied);
  return {
    ...view,
    config: base.config && { ...base.config, ...changes },
    configChanges: changes ? { ...base.configChanges, ...changes } : base.configChanges,
  };
}
