// Opens the model to compress, with its graph if the plan needs one.
import { signOfQuantization } from '../../checkpoint/quantized';
import type { Checkpoint } from '../../checkpoint/types';
import type { Graph, Network } from '../../graph/types';
import { layersByName, noteOnOthers } from '../../methods/model/layers';
import type { Preparation } from '../../methods/model/prepare';
import type { Model } from '../../methods/model/types';
import { InputError } from '../../protocol/errors';
import { formatList } from '../../protocol/format';
import type { ModelFormat } from '../../protocol/model';
import { RecentCache } from '../cache';
import { isFixed } from '../merge/roles';
import { cacheKey } from '../models';
import { VAE_OPTIONS, type RunOptions } from './options';
import type { Runnable } from './runnable';

export interface Source {
  model: Model;
  runnable?: Runnable;
}

// Editing a plan changes its settings but not this, which is the part that reads files.
const sources = new RecentCache<Source>(4);

export function checkNotQuantized(
  checkpoint: Checkpoint,
  advice = 'Quantize the float model that it was made from.',
): void {
  const evidence = signOfQuantization(checkpoint);
  if (evidence)
    throw new InputError(checkpoint.path, `The model is already quantized (${evidence}).`, advice);
}

function withOutputShape({ graph, outputShape }: Network): Graph {
  return {
    ...graph,
    outputs: graph.outputs.map((port) => ({ ...port, shape: port.shape ?? outputShape })),
  };
}

async function withGraph(
  checkpoint: Checkpoint,
  container: ModelFormat,
  preparation: Preparation,
  options: RunOptions,
): Promise<Source> {
  const imported =
    checkpoint.format === 'onnx'
      ? (await import('../../graph/importOnnx')).importOnnx(checkpoint, Infinity)
      : undefined;
  const runnable = await (await import('./runnable')).openRunnable(checkpoint, options);
  const { prepareModel } = await import('../../methods/model/prepare');
  const graph = imported ?? withOutputShape(runnable.network());
  const model = { ...prepareModel(checkpoint, graph, preparation), task: runnable.task };
  if (checkpoint.format === 'onnx') return { model, runnable };

  if (container === 'onnx') {
    model.notes.push(...noteOnUnused(checkpoint, graph));
    return { model, runnable };
  }
  const unused = checkpoint.tensors.filter(({ name }) => !graph.weights.has(name));
  return { runnable, model: { ...model, layers: [...model.layers, ...layersByName(unused)] } };
}

/** For a safetensors model that is written as a graph. */
export function noteOnUnused({ tensors }: Checkpoint, { weights }: Graph): string[] {
  const lost = tensors
    .filter((tensor) => !weights.has(tensor.name) && !isFixed(tensor))
    .map(({ name }) => name);
  return lost.length > 0
    ? [`The graph does not use these tensors, so the output lacks them: ${formatList(lost)}.`]
    : [];
}

function withoutGraph(checkpoint: Checkpoint): Source {
  const layers = layersByName(checkpoint.tensors);
  const notes = noteOnOthers(
    checkpoint.tensors,
    layers,
    'they are neither matrices nor named as weights',
  );
  return { model: { checkpoint, layers, folds: new Map(), notes } };
}

export function openSource(
  checkpoint: Checkpoint,
  container: ModelFormat,
  graph: (Preparation & RunOptions) | undefined,
): Promise<Source> {
  const details = graph && [
    graph.foldBatchNorm,
    graph.ownBiases,
    graph.graph,
    graph.task,
    ...VAE_OPTIONS.map(({ name }) => graph[name]),
  ];
  return sources.remember(cacheKey([checkpoint], container, details), () =>
    graph ? withGraph(checkpoint, container, graph, graph) : withoutGraph(checkpoint),
  );
}
