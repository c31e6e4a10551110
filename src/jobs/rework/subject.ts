// Opens a model as a method that prunes, distills or adapts sees it.
import type { Checkpoint } from '../../checkpoint/types';
import { canBuild } from '../../graph/families';
import type { Subject } from '../../methods/rework';
import { type Trainee } from '../../methods/training/trainee';
import { InputError } from '../../protocol/errors';
import { type Runnable } from '../running/runnable';
import { checkNotQuantized, openSource } from '../running/source';
import { type ReworkParameters } from './options';
import type { ReworkOrder } from './plan';

/** A model as a method sees it. It has a graph only where one was needed. */
export interface Opened {
  subject: Omit<Subject, 'rules'>;
  trainee?: Trainee;
  runnable?: Runnable;
}

export async function openSubject(
  checkpoint: Checkpoint,
  { model, seed }: ReworkOrder,
  parameters: ReworkParameters,
  withGraph: boolean,
): Promise<Opened> {
  checkNotQuantized(checkpoint, `Use the float model that it was made from, and quantize last.`);
  // `graph` is an export of the one model, and serves another only if that has none.
  const options = {
    ...parameters,
    graph: checkpoint === model || !canBuild(checkpoint) ? parameters.graph : undefined,
    foldBatchNorm: false,
    ownBiases: false,
  };
  const { model: prepared, runnable } = await openSource(
    checkpoint,
    'onnx',
    withGraph ? options : undefined,
  );
  const { path, config } = checkpoint;
  const subject = { model: prepared, path, layers: prepared.layers };
  if (subject.layers.length === 0)
    throw new InputError(
      path,
      'It has no layer: no float matrix, convolution or embedding.',
      'Check that this is the right file.',
    );
  if (!runnable || !prepared.prepared) return { subject };
  const settings = { path, folders: runnable.folders, config };
  return {
    subject,
    runnable,
    trainee: { ...subject, graph: prepared.prepared.graph, settings, seed },
  };
}
