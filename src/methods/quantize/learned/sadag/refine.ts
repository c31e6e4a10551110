// Steps on a batch of GENIE's images, with the two losses that are built from their gradients.
import type { Context } from '../../../../compute/context';
import { gaussians } from '../../../../compute/random';
import { differentiable } from '../../../../graph/autodiff';
import { floatTensor, GraphBuilder } from '../../../../graph/builder';
import { addCopy } from '../../../../graph/copies';
import type { Value, Weights } from '../../../../graph/types';
import { addGenerator, type GeneratorPlan } from '../../../../train/generator';
import { thinned } from '../../../../train/meter';
import { fakeQuantize } from '../../../../train/quantizers';
import { withSlopes } from '../../../../train/slopes';
import type { Points } from '../../../charts';
import type { Use } from '../../../model/types';
import type { Draft } from '../../model/draft';
import type { Refinement } from '../genie/images';
import { flat, inBatches } from '../synthesis/album';
import { SEEDS, type Scene, type StudioPlan } from '../synthesis/studio';
import type { Subject } from '../synthesis/subject';
import { reportRefinement } from './charts';
import {
  allCosines,
  diversityLoss,
  factorsOf,
  matchingLoss,
  worstOffsets,
  type Factors,
} from './gradients';
import type { SadagParameters } from './index';

const TERMS = ['Statistics', 'Diversity', 'Matching'];
/** What one step of refinement takes, in GENIE's steps. */
const STEPS_EACH = 5;
const [OFFSETS, COSINES] = ['sadag~offsets', 'sadag~cosines'];
const SIDES = ['float', 'quantized'] as const;

/** Runs the float model and the draft on the images. Every call's copies share the weights of the first. */
function addFactors(
  builder: GraphBuilder,
  draft: Draft,
  last: Use,
  images: Value,
  copy: string,
): Factors {
  const graph = differentiable(draft.graph, draft.model.checkpoint.path);
  let inputs = '';
  const [float, quantized] = SIDES.map((side) => {
    const shared = (value: Value): Value | undefined => {
      if (value === graph.inputs[0].name) return images;
      const shape = graph.weights.get(value);
      return shape && builder.weight(`${side}~${value}`, shape);
    };
    const rename = addCopy(
      builder,
      graph,
      `${copy}~${side}~`,
      shared,
      (x, { outputs: [output] }) => {
        const grid = side === 'quantized' ? draft.inputs.get(output) : undefined;
        const read = grid
          ? fakeQuantize(builder, x, { ...grid, step: builder.float(grid.scale) })
          : x;
        if (output === last.output) inputs = read;
        return read;
      },
    );
    return rename(last.output);
  });
  return factorsOf(builder, inputs, builder.op('Sub', [quantized, float]));
}

export function refinementOf(
  subject: Subject,
  { count, generator }: StudioPlan & { generator: GeneratorPlan },
  last: Use,
  parameters: SadagParameters,
  context: Context,
): Refinement<Points[]> {
  const { refine_steps: steps, radius, zeta } = parameters;
  const shape = [count, generator.latent];

  function addLosses(
    builder: GraphBuilder,
    draft: Draft,
    { images, moments }: Pick<Scene, 'images' | 'moments'>,
  ): Record<'cosines' | 'matching', Value> {
    const moved = builder.op('Add', [SEEDS, builder.input(OFFSETS, 'float32', shape)]);
    // With moments of their own, the neighbours would differ by how the whole batch has moved.
    const neighbours = addGenerator(builder, generator, moved, moments).images;
    const [own, others] = [images, neighbours].map((each, at) =>
      addFactors(builder, draft, last, each, `copy${at}`),
    );
    return { cosines: allCosines(builder, own), matching: matchingLoss(builder, own, others) };
  }

  return {
    steps: STEPS_EACH * steps,
    report: (parts, { draft }) => reportRefinement(draft, subject, parts[0], TERMS),
    async run(studio, { draft, nearest, meter }, work, random) {
      const warm = studio.images;
      await nearest.putInto(draft, inBatches(subject, warm, count)[0]);
      const weights: Weights = new Map(
        SIDES.flatMap((side) =>
          [...draft.weights(side, draft.graph.weights.keys())].map(
            ([name, x]) => [`${side}~${name}`, x] as const,
          ),
        ),
      );
      const searching = new GraphBuilder();
      const { cosines, matching } = addLosses(searching, draft, studio.addImages(searching));
      const objective = (builder: GraphBuilder): Value => {
        builder.output(COSINES, cosines);
        return matching;
      };
      const seen: Float32Array[] = [];
      const losses: number[][] = [];
      meter.begin('Refining the images', TERMS);
      const search = { path: subject.path, graph: searching.graph, objective, sources: [OFFSETS] };
      await withSlopes(search, weights, context, (slopes) =>
        studio.shoot(
          {
            steps,
            weights,
            terms(builder, scene) {
              const found = addLosses(builder, draft, scene);
              const weighted = (loss: Value, by: number): Value =>
                builder.op('Mul', [loss, builder.float(by)]);
              return [
                scene.loss,
                weighted(diversityLoss(builder, found.cosines, count, zeta), parameters.diversity),
                weighted(found.matching, parameters.matching),
              ];
            },
            async feeds(moving) {
              const directions = gaussians(count * generator.latent, random);
              const offsets = await worstOffsets(
                directions,
                generator.latent,
                radius,
                async (start) => {
                  const { gradients, outputs } = await slopes.at(
                    { [OFFSETS]: floatTensor(start, shape) },
                    moving,
                  );
                  seen[Math.min(seen.length, 1)] = outputs[COSINES].data as Float32Array;
                  return gradients.get(OFFSETS) ?? start;
                },
              );
              return { [OFFSETS]: floatTensor(offsets, shape) };
            },
            onStep(terms) {
              losses.push(terms);
              meter.record(terms, STEPS_EACH * work);
            },
          },
          meter,
          context,
        ),
      );
      return {
        facts: TERMS.map((_, at) => thinned(losses.map((terms) => terms[at]))),
        entries: [
          ['warm', flat(warm.data as Float32Array)],
          ['cosinesBefore', flat(seen[0])],
          ['cosinesAfter', flat(seen[seen.length - 1])],
        ],
      };
    },
  };
}
