// MREM-P: all modules train in turns, each on what the one before it has lately given.
import type { Context } from '../../../../compute/context';
import { allOf } from '../../../../compute/numbers';
import { reshuffled } from '../../../../compute/random';
import { floatTensor } from '../../../../graph/builder';
import type { HostTensor } from '../../../../graph/types';
import { trainInTurns, type Trained } from '../../../../train/loop';
import { Walk } from '../reconstruction';
import { HANDED_ON, type Classroom, type Pupil } from './pupil';

/** The float input and the mask go with it, by the batch. */
interface Entry {
  batch: number;
  quantized: HostTensor;
}

/** The share of the float input in what a module reads. */
export function forcingAt(step: number, period: number): number {
  return period > 0 ? Math.max(1 - step / period, 0) : 0;
}

function blend(float: HostTensor, quantized: HostTensor, share: number): HostTensor {
  const [ones, others] = [float.data, quantized.data] as Float32Array[];
  return share > 0
    ? floatTensor(
        others.map((x, at) => x + share * (ones[at] - x)),
        float.shape,
      )
    : quantized;
}

export async function trainInParallel(
  { draft, batches, parameters }: Classroom,
  pupils: Pupil[],
  random: () => number,
  onStep: (losses: number[]) => void,
  context: Context,
): Promise<Trained[]> {
  const { queue: length, forcing, steps } = parameters;
  const inputs = pupils.map(({ module }) => module.input);
  const filled = await new Walk(draft, 'quantized', batches.slice(0, length)).peek(inputs);
  const queues = inputs.map((input) =>
    filled.map((found, batch): Entry => ({ batch, quantized: found[input] })),
  );
  const sources = await new Walk(draft, 'quantized', batches).peek(inputs.slice(0, 1));
  const order = reshuffled(allOf(batches.length), random);
  const fresh = (batch: number): Entry => ({ batch, quantized: sources[batch][inputs[0]] });
  const losses: number[] = [];

  const trainings = pupils.map((pupil, at) => {
    let batch = 0;
    return {
      ...pupil.training(),
      *batches(step: number) {
        const entry =
          at === 0
            ? fresh(order.next().value)
            : queues[at][Math.floor(random() * queues[at].length)];
        batch = entry.batch;
        const share = at === 0 ? 0 : forcingAt(step, forcing * steps);
        yield pupil.feeds(batch, blend(pupil.float[batch][inputs[at]], entry.quantized, share));
      },
      onLoss(loss: number, outputs: Record<string, HostTensor>) {
        const next = queues.at(at + 1);
        if (next && next.push({ batch, quantized: outputs[HANDED_ON] }) > length) next.shift();
        if (losses.push(loss) === pupils.length) onStep(losses.splice(0));
      },
    };
  });
  return trainInTurns(trainings, context);
}
