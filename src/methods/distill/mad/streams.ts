// Where the student's images come from: the generator, its moving average, or plain noise.
import { elementCount } from '../../../compute/dtypes';
import { gaussians } from '../../../compute/random';
import { floatTensor } from '../../../graph/builder';
import type { Feeds, HostTensor } from '../../../graph/types';
import { pixelsOf } from '../../training/images';
import { openAdversary, type Aim } from '../dataFree/adversary';
import type { Arena, Game } from '../dataFree/arena';
import type { Pair } from '../dataFree/pair';
import type { MadParameters } from './index';
import { ADVERSARIAL_WEIGHT, follow } from './losses';

export interface Supply extends Pick<Game, 'prepare' | 'generatorStep' | 'midRound'> {
  /** Each gives a batch. */
  streams: ((random: () => number) => Promise<HostTensor>)[];
}

/** Gaussian pixels, with the mean and deviation that the model's images are taken to have. */
export function noiseSupply({ teacher, image }: Pair, size: number): Supply {
  const { mean, deviation } = pixelsOf(teacher, image[0]);
  const [shape, plane] = [[size, ...image], elementCount(image.slice(1))];
  const pixel = (value: number, at: number): number => {
    const channel = Math.floor(at / plane) % image[0];
    return mean[channel] + deviation[channel] * value;
  };
  const noise = (random: () => number): Promise<HostTensor> =>
    Promise.resolve(floatTensor(gaussians(elementCount(shape), random).map(pixel), shape));
  return { streams: [noise] };
}

export async function generatedSupply(
  arena: Arena,
  aim: Aim,
  { momentum, adversarial_weight: weight }: MadParameters,
  hasAverage: boolean,
): Promise<Supply> {
  const generator = await openAdversary(arena, aim);
  const averages = arena.ledger.adopt('average', new Map(hasAverage ? generator.weights : []));
  const against = (by: number): Feeds => ({ [ADVERSARIAL_WEIGHT]: floatTensor([by], []) });
  return {
    async prepare(random) {
      await generator.step(random, against(0));
      // The average starts as a copy of the pretrained generator.
      follow(averages, generator.weights, 0);
    },
    generatorStep: (random) => generator.step(random, against(weight)),
    midRound: () => follow(averages, generator.weights, momentum),
    streams: [generator.weights, ...(hasAverage ? [averages] : [])].map(
      (weights) => (random) => generator.paint(random, weights),
    ),
  };
}
