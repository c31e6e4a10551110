// SCD's loss where an activation follows the layer, so that each step has to run the examples.
import type { Context } from '../../../compute/context';
import { sum } from '../../../compute/numbers';
import { realRows, rowWeights } from '../../../data/batches';
import type { Objective } from '../../../graph/autodiff';
import { blockBetween, withPorts } from '../../../graph/cutting';
import type { Feeds, Value } from '../../../graph/types';
import { total } from '../../../train/losses';
import { withSlopes, type Differentiation } from '../../../train/slopes';
import { widthOf } from '../../model/layout';
import type { Loaded } from '../../training/fineTuning';
import { valuesOf } from '../../training/legs';
import { valuesIn } from '../../training/trainee';
import type { LayerLoss, Problem, Quadratic } from './quadratic';
import { asRows, asStored, type Site } from './site';
import { blend, type Mixing } from './variants';

const [TARGET, SHARES] = ['crossing~target', 'crossing~shares'];

/** The layer alone with its bias, norm and activation, and the squared distance from a target. */
export function activatedLoss(
  { path, graph }: Omit<Loaded, 'weights'>,
  { input, layer }: Site,
  activated: Value,
): Differentiation {
  const objective: Objective = (builder) => {
    const gap = builder.op('Sub', [activated, builder.input(TARGET, 'float32')]);
    return total(
      builder,
      builder.op('Mul', [builder.op('Mul', [gap, builder.input(SHARES, 'float32')]), gap]),
    );
  };
  return {
    path,
    graph: withPorts(blockBetween(graph, input, activated)),
    objective,
    sources: [layer.name],
  };
}

/** Per position, as the quadratic loss is, whose ridges it takes. Each step has one batch. */
export async function withActivatedLoss<T>(
  teacher: Loaded,
  { site, original, gains, seen }: Problem,
  {
    activated,
    mixing: { alpha, beta },
    forms,
  }: { activated: Value; mixing: Mixing; forms: Quadratic[] },
  context: Context,
  work: (loss: LayerLoss) => Promise<T>,
): Promise<T> {
  const { layer, input, groups } = site;
  const piece = activatedLoss(teacher, site, activated);
  const targets = await valuesOf(
    piece,
    teacher.weights,
    [activated],
    seen.map((inputs) => ({ [input]: blend(inputs, alpha, 1 - alpha) })),
    context,
  );
  const feeds = seen.map((inputs, at): Feeds => {
    const target = targets[at][activated];
    const length = target.shape.at(-1) ?? 1;
    const real = length * sum(realRows(inputs.batch, target.data.length / length).map(Number));
    return {
      [input]: blend(inputs, 1 - beta, beta),
      [TARGET]: target,
      [SHARES]: rowWeights(inputs.batch, target, layer.channels / real),
    };
  });
  const others = [...piece.graph.weights.keys()].filter((name) => name !== layer.name);
  const bound = new Map(others.map((name) => [name, valuesIn(teacher.weights, name)]));
  const width = widthOf(layer);
  return withSlopes(piece, bound, context, (slopes) =>
    work(async (rows, step) => {
      const slope = await slopes.at(
        feeds[step % feeds.length],
        new Map([[layer.name, asStored(layer, rows)]]),
      );
      const gradient = asRows(layer, valuesIn(slope.gradients, layer.name));
      let { loss } = slope;
      gains.forEach((gain, row) => {
        const ridge = gain * gain * forms[Math.floor((row * groups) / layer.channels)].ridge;
        for (let at = row * width; at < (row + 1) * width; at++) {
          loss += ridge * (rows[at] - original[at]) ** 2;
          gradient[at] += 2 * ridge * (rows[at] - original[at]);
        }
      });
      return { loss, gradient };
    }),
  );
}
