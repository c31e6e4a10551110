// Lays out a merge's output: the weights, the experts' heads and, in a folder, the side files.
import { join } from 'node:path';
import type { CopyOrder } from '../../checkpoint/copy';
import { sinkOf, storedBytes, type Sinks } from '../../checkpoint/layout';
import { ONNX_FILE } from '../../checkpoint/locate';
import { CONFIG_FILE } from '../../checkpoint/open';
import { layOutSafetensors, layOutShards } from '../../checkpoint/safetensors/write';
import type { Destination } from '../../checkpoint/staging';
import type { Tensor, TensorShape, TensorSink, TensorSource } from '../../checkpoint/types';
import { elementCount } from '../../compute/dtypes';
import { sum } from '../../compute/numbers';
import { isLearned } from '../../methods/merge/learned/define';
import { InputError } from '../../protocol/errors';
import { formatList } from '../../protocol/format';
import { LINEARISED_KEY, RECIPE_METADATA_KEY, type Recipe } from '../../protocol/recipe';
import { HEAD_FILE } from '../models';

import { copyFiles, copySideFiles, TOKENIZER_FILES, writeConfig } from '../sideFiles';
import type { AlignedExpert } from './align';
import { OUTPUT_DTYPES } from './options';
import { headTensorName, type MergePlan } from './plan';

export const HEADS_FOLDER = 'heads';
/** Before the names of an expert's head, where that has no file of its own. */
export const headPrefix = (expert: string): string => `task_heads.${expert}.`;

/** A tensor of the output. One without `from` is merged; the others are copied. */
interface Entry extends TensorShape {
  from?: { tensor: Tensor; skip: number };
}

export interface OutputPlan {
  kind: Destination['kind'];
  main: Entry[];
  /** The heads that get a file of their own. */
  headFiles: Map<AlignedExpert, Entry[]>;
  bytes: number;
  notes: string[];
}

function headEntries({ head }: AlignedExpert, prefix: string): Entry[] {
  return head.map((part) => {
    const { tensor, fromRow } = part;
    const shape =
      fromRow === undefined ? tensor.shape : [tensor.shape[0] - fromRow, ...tensor.shape.slice(1)];
    return {
      name: prefix + headTensorName(part),
      dtype: tensor.dtype,
      shape,
      from: { tensor, skip: tensor.count - elementCount(shape) },
    };
  });
}

export function planOutput(
  { lineup, options }: MergePlan,
  { path, kind }: Destination,
): OutputPlan {
  const { template, merged, copied } = lineup;
  if (kind !== 'folder' && kind !== template.format) {
    throw new InputError(
      path,
      `The models are ${template.format}, and a merge keeps their format.`,
      `End the output in .${template.format}, or name a folder.`,
    );
  }
  if (kind !== 'folder' && lineup.tokenizer)
    throw new InputError(
      path,
      'One file cannot hold the tokenizer that the recipe asks for.',
      'Name a folder.',
    );
  const dtype = OUTPUT_DTYPES[options.out_dtype ?? ''];
  const entries = new Map<Tensor, Entry>();
  for (const { target } of merged)
    entries.set(target, { name: target.name, dtype: dtype ?? target.dtype, shape: target.shape });
  for (const tensor of copied)
    entries.set(tensor, {
      name: tensor.name,
      dtype: tensor.dtype,
      shape: tensor.shape,
      from: { tensor, skip: 0 },
    });
  const output: OutputPlan = {
    kind,
    main: template.tensors.flatMap((tensor) => entries.get(tensor) ?? []),
    headFiles: new Map(),
    bytes: 0,
    notes:
      kind !== 'folder' && template.config && Object.keys(lineup.configEdits).length > 0
        ? [
            `One file has no config.json. In the one that you load it with, set ${JSON.stringify(lineup.configEdits)}.`,
          ]
        : [],
  };

  for (const expert of lineup.experts.filter(({ head }) => head.length > 0)) {
    let place = 'in the output itself';
    if (expert.checkpoint !== template && kind === 'folder' && template.format === 'safetensors') {
      output.headFiles.set(expert, headEntries(expert, ''));
      place = `in ${HEADS_FOLDER}/${expert.name}/${HEAD_FILE}`;
    } else if (expert.checkpoint !== template) {
      const prefix = headPrefix(expert.name);
      output.main.push(...headEntries(expert, prefix));
      place = `under ${prefix}*`;
    }
    output.notes.push(
      `${expert.name}'s head is kept ${place}: ${formatList(expert.head.map(headTensorName))}.`,
    );
  }
  const taken = new Set<string>();
  for (const { name, dtype: type, from } of output.main) {
    if (taken.has(name) || (type === 'STRING' && from?.tensor !== template.byName.get(name))) {
      const cause = taken.has(name)
        ? 'the base already has a tensor of that name'
        : 'it holds strings';
      throw new InputError(
        path,
        `The head tensor "${name}" cannot be kept: ${cause}.`,
        'Give the expert another name in a recipe, or set head to it.',
      );
    }
    taken.add(name);
  }
  output.bytes = sum([output.main, ...output.headFiles.values()].flat().map(storedBytes));
  return output;
}

export interface LaidOut {
  sinkOf(name: string): TensorSink;
  copies: Iterable<CopyOrder>;
}

async function layOutWeights(
  path: string,
  { lineup: { template }, options, method, parameters }: MergePlan,
  { kind, main }: OutputPlan,
  recipe: Recipe,
): Promise<Sinks> {
  const ours = new Map([[RECIPE_METADATA_KEY, JSON.stringify(recipe)]]);
  if (isLearned(method) && method.isLinearised?.(parameters)) ours.set(LINEARISED_KEY, 'true');
  if (template.format === 'onnx') {
    const { layOutOnnx } = await import('../../checkpoint/onnx/write');
    return layOutOnnx(kind === 'folder' ? join(path, ONNX_FILE) : path, template, main, ours);
  }
  const metadata = new Map([...template.metadata, ...ours]);
  return kind === 'folder'
    ? layOutShards(path, main, metadata, options.shard_size)
    : layOutSafetensors(path, main, metadata);
}

/** `heads` are other values for some of the tensors that are copied. */
export async function layOutOutput(
  path: string,
  plan: MergePlan,
  output: OutputPlan,
  recipe: Recipe,
  heads?: Map<Tensor, TensorSource>,
): Promise<LaidOut> {
  const mainSinks = await layOutWeights(path, plan, output, recipe);
  const files: [Entry[], Sinks][] = [[output.main, mainSinks]];
  for (const [expert, entries] of output.headFiles) {
    const folder = join(path, HEADS_FOLDER, expert.name);
    files.push([entries, layOutSafetensors(join(folder, HEAD_FILE), entries, new Map())]);
    const ownTokenizer = expert.head.some(({ fromRow }) => fromRow !== undefined);
    copyFiles(expert.checkpoint, [CONFIG_FILE, ...(ownTokenizer ? TOKENIZER_FILES : [])], folder);
  }
  if (output.kind === 'folder') writeSideFiles(path, plan);

  function* copies(): Generator<CopyOrder> {
    for (const [entries, sinks] of files) {
      for (const { name, from } of entries) {
        if (from && from.tensor.bytes > 0)
          yield {
            source: heads?.get(from.tensor) ?? from.tensor.source(),
            skip: from.skip,
            sink: sinkOf(sinks, name),
          };
      }
    }
  }
  return { sinkOf: (name) => sinkOf(mainSinks, name), copies: copies() };
}

function writeSideFiles(
  folder: string,
  { lineup: { template, inputs, tokenizer, configEdits }, options }: MergePlan,
): void {
  copySideFiles(template, folder, inputs.base && [inputs.base]);
  tokenizer?.write(folder);
  const edits = { ...configEdits };
  if (options.out_dtype) {
    const keys = ['dtype', 'torch_dtype'].filter((key) => key in (template.config ?? {}));
    for (const key of keys.length > 0 ? keys : ['torch_dtype']) edits[key] = options.out_dtype;
  }
  if (template.config && Object.keys(edits).length > 0) writeConfig(template, edits, folder);
}
