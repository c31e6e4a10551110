// The model that TWS trains: planes of latent weights for its layers, and the other weights in float.
import type { Contents } from '../../../../checkpoint/parts';
import { sum } from '../../../../compute/numbers';
import { randomFrom, reshuffled, seedFor } from '../../../../compute/random';
import { GraphBuilder } from '../../../../graph/builder';
import type { Graph, Value, Weights } from '../../../../graph/types';
import { adam } from '../../../../train/adam';
import { train } from '../../../../train/loop';
import { LossMeter, thinned } from '../../../../train/meter';
import { type Points } from '../../../charts';
import type { Stage } from '../../../learning';
import { entriesOf, weightsIn } from '../../../learning';
import { type Supervision } from '../../../training/labels';
import { valuesOf } from '../../../training/legs';
import { valuesIn } from '../../../training/trainee';
import type { Draft } from '../../model/draft';
import type { PlannedLayer } from '../../model/types';
import type { Assignment } from '../course';
import type { Settled } from '../grids';
import { floatsIn } from '../reconstruction';
import { studentOf } from '../student';
import { splitChart } from './charts';
import type { TwsParameters } from './index';
import { codedOfPlanes, onPlanes, valuesOfPlanes, type Planes } from './planes';
import { splitTernary } from './split';

export const STAGES = ['Hidden states', 'Logits', 'After the split'];

const [WEIGHT_DECAY, LARGEST_NORM, WARM_UP] = [0.01, 1, 0.1];

export class PlaneStudent {
  /** By layer. */
  planes: Planes[] = [];
  private readonly graph: Graph;
  private readonly floats: Value[];
  private readonly weights: Weights;
  private readonly original: Weights;

  constructor(
    private readonly assignment: Assignment,
    private readonly draft: Draft,
    private readonly parameters: TwsParameters,
  ) {
    const { graph, layers } = assignment;
    this.graph = studentOf(draft, graph, {});
    this.floats = floatsIn(assignment, graph);
    this.weights = draft.weights('quantized', graph.weights.keys());
    this.original = draft.weights(
      'float',
      layers.map(({ name }) => name),
    );
  }

  /** From the float model's weights. The others are binary. */
  start(ternary: boolean[]): void {
    this.planes = this.assignment.layers.map(({ name }, at) => ({
      isTernary: ternary[at],
      latents: [valuesIn(this.original, name)],
    }));
  }

  /** The mean over the batches, with the layers `inFloat` as they were. */
  async loss({ objective, feeds }: Supervision, inFloat: PlannedLayer[] = []): Promise<number> {
    const builder = new GraphBuilder(this.graph);
    const loss = objective(builder);
    const weights = this.rounded();
    for (const { name } of inFloat) weights.set(name, valuesIn(this.original, name));
    const model = { path: this.assignment.path, graph: builder.graph };
    const found = await valuesOf(model, weights, [loss], feeds, this.draft.context);
    return sum(found.map((each) => Number(each[loss].data[0]))) / found.length;
  }

  /** Goes through one of the stages, and returns its loss curve. */
  async goThrough(
    at: number,
    supervise: () => Supervision | Promise<Supervision>,
    stage: Stage,
    meter: LossMeter,
  ): Promise<Points> {
    const { steps } = this.parameters;
    const part = await stage(
      `stage-${at}`,
      async () => this.learn(at, await supervise(), meter),
      () => meter.skip(steps),
    );
    this.planes = this.planes.map((each, layer) => ({
      ...each,
      latents: each.latents.map((_, plane) => part.floats(`${layer}:${plane}`)),
    }));
    for (const [name, values] of weightsIn(part, this.floats, 'float:'))
      this.weights.set(name, values);
    return part.facts.losses.map(([step, loss]) => [at * steps + step, loss]);
  }

  /** Makes two binary planes of each ternary one. Returns the layers whose latent weights allowed no exact split. */
  split(): string[] {
    const restarted: string[] = [];
    this.planes = this.planes.map((each, at) => {
      if (!each.isTernary) return each;
      const { name, module } = this.assignment.layers[at];
      const { halves, keepsLatent } = splitTernary(each.latents[0]);
      if (!keepsLatent) restarted.push(module);
      this.draft.layerCharts.set(name, [splitChart(each.latents[0], halves)]);
      return { isTernary: false, latents: halves };
    });
    return restarted;
  }

  settled(): Pick<Settled, 'layers' | 'floats'> {
    return {
      layers: new Map(
        this.assignment.layers.map(({ name }, at) => [name, codedOfPlanes(this.planes[at])]),
      ),
      floats: this.floatsAmong(this.weights),
    };
  }

  private floatsAmong(weights: Weights): Weights {
    return new Map([...weights].filter(([name]) => this.floats.includes(name)));
  }

  private rounded(): Weights {
    const { layers } = this.assignment;
    return new Map([
      ...this.weights,
      ...this.planes.map((each, at) => [layers[at].name, valuesOfPlanes(each)] as const),
    ]);
  }

  private async learn(
    at: number,
    { feeds, ...supervision }: Supervision,
    meter: LossMeter,
  ): Promise<Contents<{ losses: Points }>> {
    const {
      assignment: { path, seed, layers },
      parameters,
      planes,
      original,
    } = this;
    const { steps } = parameters;
    const order = reshuffled(feeds, randomFrom(seedFor(seed, 'tws', at)));
    meter.begin(`Stage ${at + 1} of 3: ${STAGES[at].toLowerCase()}`, ['Loss']);
    const trained = await train(
      {
        ...supervision,
        path,
        steps,
        graph: this.graph,
        weights: this.rounded(),
        trainable: [...original.keys(), ...this.floats],
        batches: () => [order.next().value],
        optimiser: adam(),
        optimiserFor: (name) =>
          original.has(name)
            ? onPlanes(
                planes[layers.findIndex((x) => x.name === name)],
                adam({ weightDecay: WEIGHT_DECAY }),
              )
            : undefined,
        schedule: {
          rate: at === 0 ? parameters.learning_rate : parameters.later_rate,
          decay: 'linear',
          warmup: Math.floor(WARM_UP * steps),
        },
        largestNorm: LARGEST_NORM,
        onLoss: (loss) => meter.record([loss]),
      },
      this.draft.context,
    );
    const latents = planes.flatMap((each, layer) =>
      each.latents.map((x, plane) => [`${layer}:${plane}`, x] as const),
    );
    return {
      facts: { losses: thinned(trained.losses) },
      entries: [
        ...entriesOf(new Map(latents)),
        ...entriesOf(this.floatsAmong(trained.weights), 'float:'),
      ],
    };
  }
}
