// GENIE-M: each block in turn learns its rounding and its steps, from the float block's output.
import type { Contents } from '../../../../checkpoint/parts';
import type { Context } from '../../../../compute/context';
import { allOf, sum } from '../../../../compute/numbers';
import { randomFrom, reshuffled, seedFor } from '../../../../compute/random';
import type { Batch } from '../../../../data/types';
import { floatTensor } from '../../../../graph/builder';
import { withPorts } from '../../../../graph/cutting';
import type { Feeds, Value, Weights } from '../../../../graph/types';
import { adam } from '../../../../train/adam';
import { train } from '../../../../train/loop';
import { squaredDistance } from '../../../../train/losses';
import type { LossMeter } from '../../../../train/meter';
import { rateAt } from '../../../../train/schedules';
import { sharesOf, type Points } from '../../../charts';
import type { Cost, Stage } from '../../../learning';
import { PER_STEP, weightCount, type Profile } from '../../../training/profile';
import type { Draft } from '../../model/draft';
import { restored, settle, stored, type Settled, type Stored } from '../grids';
import { lossOfZeros, meanWeights, relativeGap, Walk, type Stretch } from '../reconstruction';
import { gridsAt, sitesIn, thinnedValues } from '../sites';
import { Drops, logSteps, studentOf, withLearnedSteps } from '../student';
import type { GenieParameters } from './parameters';
import { roundingPenalty, shareOf, type SoftLayer } from './softLayer';
import type { Nearest } from './start';

export interface BlockOutcome {
  label: string;
  /** Of the block's output: with nearest rounding, and as learned. */
  errors: [number, number];
  weights: number;
  /** Shares of its weights: whose h ended inside (0.01, 0.99), and that round against nearest. */
  undecided: number;
  flipped: number;
  shares: Points;
}

export interface Site {
  draft: Draft;
  nearest: Nearest;
  batches: Batch[];
  profile: Profile;
  parameters: GenieParameters;
  meter: LossMeter;
  context: Context;
}

const [TARGET, ROWS, STRENGTH, BETA, ERROR] = ['target', 'rows', 'strength', 'beta', 'error'].map(
  (name) => `genie~${name}`,
);
const WARM_UP = 0.2;
const BETAS = { first: 20, last: 2 };
/** Going over a soft weight, forward and back, takes as long as this many multiplications. */
const PER_SOFT_WEIGHT = 900;

export function costOfBlock(
  { layers }: Stretch,
  profile: Profile,
  { steps, batch_size: size }: GenieParameters,
): Cost {
  const each =
    3 * size * profile.multiplications(layers) + PER_SOFT_WEIGHT * weightCount(layers) + PER_STEP;
  return { multiplications: steps * each, updates: steps * weightCount(layers) };
}

interface Sides {
  float: Feeds[];
  quantized: Feeds[];
  targets: Feeds[];
}

async function trainBlock(
  { draft, nearest, batches, profile, parameters, meter, context }: Site,
  stretch: Stretch,
  softLayers: SoftLayer[],
  start: Weights,
  sides: Sides,
): Promise<Weights> {
  const { input, output, layers, label } = stretch;
  const { steps } = parameters;
  const grids = gridsAt(sitesIn(nearest.sites, stretch.piece), nearest.grids);
  const graph = studentOf(draft, withPorts(stretch, sides.float[0]), {
    learnedSteps: grids.keys(),
    drops: grids.size > 0,
    computed: layers,
    weightsOf: (builder, layer) => softLayers[layers.indexOf(layer)].addTo(builder),
  });
  const own = new Set<Value>(layers.map(({ name }) => name));
  const logits = new Set(softLayers.map((soft) => soft.logits));
  const random = randomFrom(seedFor(draft.seed, 'genie', output));
  const growth =
    Math.max(...[input, ...grids.keys()].map((x) => profile.sizeOf(x))) / profile.sizeOf(input);
  const longest = Math.max(...sides.float.map((feeds) => feeds[input].data.length));
  const drops = new Drops(Math.ceil(growth * longest), random);

  // The error is summed over the channels, and averaged over the rest.
  const { shape } = sides.targets[0][output];
  const channels = shape[layers.at(-1)?.kind === 'convolution' ? 1 : shape.length - 1];
  const rows = batches.map((batch, at) => meanWeights(batch, sides.targets[at][output], channels));
  const work = costOfBlock(stretch, profile, parameters).multiplications / steps;
  meter.begin(`Rounding ${label}`, ['Output error']);

  const trained = await train(
    {
      path: draft.model.checkpoint.path,
      graph,
      weights: new Map([
        ...draft.weights(
          'quantized',
          [...stretch.piece.weights.keys()].filter((x) => !own.has(x)),
        ),
        ...start,
        ...logSteps(grids),
      ]),
      trainable: [
        ...logits,
        ...(parameters.learn_steps ? softLayers.map((soft) => soft.logSteps) : []),
        ...logSteps(grids).keys(),
      ],
      objective(builder) {
        const [target, weights] = [TARGET, ROWS].map((name) => builder.input(name, 'float32'));
        const [strength, beta] = [STRENGTH, BETA].map((name) => builder.input(name, 'float32', []));
        const error = builder.output(ERROR, squaredDistance(builder, output, target, weights));
        const penalties = softLayers.map(({ shares }) => roundingPenalty(builder, shares, beta));
        return builder.op('Add', [
          error,
          builder.op('Mul', [builder.op('Sum', penalties), strength]),
        ]);
      },
      *batches() {
        const order = reshuffled(allOf(batches.length), random);
        for (let step = 0; ; step++) {
          const at = order.next().value;
          const done = (step / steps - WARM_UP) / (1 - WARM_UP);
          const [float, quantized] = [sides.float, sides.quantized].map((side) => side[at][input]);
          const mixed =
            float.type === 'float32'
              ? floatTensor(
                  drops.mix(float.data as Float32Array, quantized.data as Float32Array),
                  float.shape,
                )
              : float;
          yield {
            ...sides.float[at],
            ...drops.feeds(grids.size),
            [input]: mixed,
            [TARGET]: sides.targets[at][output],
            [ROWS]: rows[at],
            [STRENGTH]: floatTensor([done < 0 ? 0 : parameters.penalty], []),
            [BETA]: floatTensor([BETAS.first + Math.max(0, done) * (BETAS.last - BETAS.first)], []),
          };
        }
      },
      steps,
      optimiser: adam(),
      schedule: { rate: parameters.rounding_rate },
      rateFor: (name, step) =>
        logits.has(name)
          ? undefined
          : rateAt({ rate: parameters.step_rate, decay: 'cosine' }, step, steps),
      watched: ERROR,
      yardstick: lossOfZeros(sides.targets[0][output], channels),
      onLoss: (loss) => meter.record([loss], work),
    },
    context,
  );
  return trained.weights;
}

async function learnBlock(
  site: Site,
  stretch: Stretch,
  walks: Record<'float' | 'quantized', Walk>,
): Promise<Contents<Stored<BlockOutcome>>> {
  const { draft, nearest, batches } = site;
  const { output, label } = stretch;
  const sides = {
    float: await walks.float.enter(stretch),
    quantized: await walks.quantized.enter(stretch),
    targets: await walks.float.peek([output]),
  };
  const softLayers = stretch.layers.flatMap(({ name }) => nearest.layers.get(name) ?? []);
  const sites = sitesIn(nearest.sites, stretch.piece);
  const settledBy = (weights: Weights): Settled => ({
    layers: new Map(softLayers.map((soft) => [soft.layer.name, soft.harden(weights)])),
    activations: withLearnedSteps(gridsAt(sites, nearest.grids), weights),
  });
  const errorOf = async (settled: Settled): Promise<number> => {
    settle(draft, sites, settled);
    return relativeGap(batches, output, await walks.quantized.peek([output]), sides.targets);
  };

  const start = new Map(softLayers.flatMap((soft) => [...soft.start()]));
  const weights = await trainBlock(site, stretch, softLayers, start, sides);
  const [plain, learned] = [start, weights].map(settledBy);
  const errors: [number, number] = [await errorOf(plain), await errorOf(learned)];
  const count = weightCount(stretch.layers);
  const flips = [...learned.layers].map(([name, { codes }]) => {
    const before = plain.layers.get(name)?.codes ?? codes;
    return codes.reduce((total, code, at) => total + Number(code !== before[at]), 0);
  });
  const shares = softLayers.map(({ logits }) =>
    thinnedValues(weights.get(logits) ?? new Float32Array()).map(shareOf),
  );
  const open = shares.map((some) => some.filter((share) => share > 0.01 && share < 0.99).length);
  return stored(errors[1] <= errors[0] ? learned : plain, {
    label,
    errors,
    weights: count,
    undecided: sum(open) / sum(shares.map(({ length }) => length)),
    flipped: sum(flips) / count,
    shares: sharesOf(shares, 0, 1, 20),
  });
}

export async function reconstruct(
  site: Site,
  stretches: Stretch[],
  stage: Stage,
): Promise<BlockOutcome[]> {
  const { draft, nearest, batches, profile, parameters, meter } = site;
  await nearest.putInto(draft, batches[0]);
  const walks = {
    float: new Walk(draft, 'float', batches),
    quantized: new Walk(draft, 'quantized', batches),
  };
  const outcomes: BlockOutcome[] = [];
  for (const [at, stretch] of stretches.entries()) {
    const part = await stage(
      `block-${at}`,
      () => learnBlock(site, stretch, walks),
      () => meter.skip(costOfBlock(stretch, profile, parameters).multiplications),
    );
    settle(draft, sitesIn(nearest.sites, stretch.piece), restored(part));
    outcomes.push(part.facts.own);
  }
  return outcomes;
}
