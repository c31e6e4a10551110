import { closeSync, openSync } from 'node:fs';
import { changedError, writeFully } from '../../checkpoint/files';
import { storedBytes } from '../../checkpoint/layout';
import { isUnchanged } from '../../checkpoint/open';
import { layOutSafetensors } from '../../checkpoint/safetensors/write';
import {
  checkDestination,
  destinationOf,
  writeAtomically,
  type Destination,
} from '../../checkpoint/staging';
import type { TensorShape } from '../../checkpoint/types';
import type { Context } from '../../compute/context';
import { isFloat } from '../../compute/dtypes';
import { allOf, sum } from '../../compute/numbers';
import type { Dataset } from '../../data/types';
import { spread } from '../../evaluate/samples';
import { bytesOf } from '../../graph/elementTypes';
import type { Weights } from '../../graph/types';
import { resolveParameters } from '../../methods/parameters';
import type { FisherReport, FisherRequest } from '../../protocol/accuracy';
import { InputError } from '../../protocol/errors';
import { checkDifferentiable, fisherValues } from '../../train/fisher';
import { FISHER_METADATA_KEY, FISHER_VERSION } from '../merge/fisherFiles';
import { openModel } from '../models';
import { checkMemory, COPIES } from './memory';
import { DATA_OPTIONS, FISHER_SAMPLES, type RunOptions } from './options';
import { openDataFor, openRunnable, weightsOf, type Body, type Runnable } from './runnable';

export function checkFisherPossible(model: Runnable, data: Dataset): void {
  const { path } = model.checkpoint;
  if (model.task === 'features')
    throw new InputError(
      path,
      'It has no head, and Fisher values are those of a prediction.',
      'Use the fine-tuned model with its head.',
    );
  if (!data.labelled)
    throw new InputError(
      data.path,
      'It has no labels, which Fisher values need.',
      'Use labelled data, or name the column with label_column.',
    );
  checkMemory(model.checkpoint, COPIES.fisher);
  checkDifferentiable(model.network(), path);
}

function writeFisherFile(
  path: string,
  shapes: TensorShape[],
  values: Weights,
  details: Record<string, string>,
): void {
  const metadata = new Map([
    [FISHER_METADATA_KEY, String(FISHER_VERSION)],
    ...Object.entries(details),
  ]);
  const sinks = layOutSafetensors(path, shapes, metadata);
  const descriptor = openSync(path, 'r+');
  try {
    for (const [name, { offset }] of sinks)
      writeFully(descriptor, bytesOf({ data: values.get(name) ?? new Float32Array() }), offset);
  } finally {
    closeSync(descriptor);
  }
}

/** With `aligned`, the values are taken at the model with that body. */
export function computeFisherFile(
  destination: Destination,
  model: Runnable,
  data: Dataset,
  indices: number[],
  context: Context,
  aligned?: Body,
): Promise<Weights> {
  const { checkpoint } = model;
  // Every float tensor gets an entry; one that the graph does not use is all zeros.
  const shapes = checkpoint.tensors
    .filter(({ dtype }) => isFloat(dtype))
    .map(({ name, shape }): TensorShape => ({ name, shape, dtype: 'F32' }));
  // Around the computing too, so that a full or read-only disk is found before it.
  return writeAtomically(
    destination,
    sum(shapes.map(storedBytes)),
    context.signal,
    async (path) => {
      const network = model.network();
      const values = await fisherValues(
        network,
        weightsOf(model, network.graph, aligned),
        data,
        indices,
        context,
      );
      if (!isUnchanged(checkpoint)) throw changedError(checkpoint.path);
      writeFisherFile(path, shapes, values, {
        evaluated_at: aligned ? 'sign_aligned' : 'model',
        samples: String(indices.length),
      });
      return values;
    },
  );
}

export async function runFisher(request: FisherRequest, context: Context): Promise<FisherReport> {
  const started = performance.now();
  const options = resolveParameters(
    'fisher',
    [FISHER_SAMPLES, ...DATA_OPTIONS],
    request.parameters ?? {},
  ) as RunOptions;
  const destination = destinationOf(request.out, request.force);
  if (destination.kind !== 'safetensors')
    throw new InputError(
      destination.path,
      'A Fisher file is a safetensors file.',
      'End its name in .safetensors.',
    );
  const checkpoint = await openModel(request.model);
  if (checkpoint.quantization) {
    throw new InputError(
      checkpoint.path,
      `The model is quantized (${checkpoint.quantization}), and codes have no Fisher values.`,
      'Use the model as it was before it was quantized.',
    );
  }
  const model = await openRunnable(checkpoint, options);
  const data = await openDataFor(model, request.data, options);
  checkDestination(destination, [...checkpoint.stamps.keys(), ...data.files]);
  checkFisherPossible(model, data);

  const indices = spread(allOf(data.size), options.samples);
  const values = await computeFisherFile(destination, model, data, indices, context);
  const tensors = [...values].map(([name, squares]) => ({
    name,
    mean: sum(squares) / Math.max(1, squares.length),
  }));
  const seconds = (performance.now() - started) / 1000;
  return {
    kind: 'fisher',
    model: checkpoint.path,
    data: data.path,
    samples: indices.length,
    tensors,
    notes: data.notes,
    output: destination.path,
    seconds,
  };
}
