// The generator while it learns: it makes images, and is trained through the teacher and the student.
import { randomFrom, seedFor } from '../../../compute/random';
import { GraphBuilder } from '../../../graph/builder';
import { addCopy, type Renaming } from '../../../graph/copies';
import type { Feeds, Graph, HostTensor, Node, Value, Weights } from '../../../graph/types';
import { channelMoments, type Moments } from '../../../train/batchNorm';
import { meanSquaredError } from '../../../train/losses';
import type { Optimiser } from '../../../train/optimisers';
import { weightFeeds } from '../../../train/slopes';
import { logitsOf } from '../../training/labels';
import { weightsOf } from '../../training/trainee';
import type { Arena } from './arena';
import type { Design, Made } from './design';
import { decayed, learner } from './learner';

/** What a generator's loss is built from. */
export interface Scene extends Made {
  /** Logits. The student's BatchNorms use their stored statistics. */
  teacher: Value;
  student: Value;
  /** What a value of the teacher's graph is called here. */
  inTeacher: Renaming;
}

export interface Aim {
  design: Design;
  loss(builder: GraphBuilder, scene: Scene): Value;
  batchSize: number;
  rate: number;
  weightDecay: number;
}

export interface Adversary {
  /** They are changed in place. */
  weights: Weights;
  /** One batch. `weights` may be those of another generator of the same design. */
  paint(random: () => number, weights?: Weights): Promise<HostTensor>;
  /** On a fresh batch, with whatever else the loss reads. */
  step(random: () => number, feeds?: Feeds): Promise<void>;
}

/** The squared gaps of the means and of the variances, averaged over the channels. */
export function momentsGap(builder: GraphBuilder, x: Value, stored: Moments): Value {
  const { mean, variance } = channelMoments(builder, x);
  return builder.op('Add', [
    meanSquaredError(builder, mean, stored.mean),
    meanSquaredError(builder, variance, stored.variance),
  ]);
}

/** That gap at the input of each of these BatchNorms of the teacher. */
export function statisticsGaps(
  builder: GraphBuilder,
  { inTeacher }: Scene,
  norms: Node[],
): Value[] {
  return norms.map(({ inputs }) => {
    const [x, , , mean, variance] = inputs.map(inTeacher);
    return momentsGap(builder, x, { mean, variance });
  });
}

export type Term = [weight: number, value: Value];

export function weightedSum(builder: GraphBuilder, terms: Term[]): Value {
  return builder.op(
    'Sum',
    terms.map(([weight, value]) => builder.op('Mul', [value, builder.float(weight)])),
  );
}

const [TEACHER, STUDENT, IMAGES] = ['teacher~', 'student~', 'adversary~images'];

const prefixed = (prefix: string, weights: Weights): Weights =>
  new Map([...weights].map(([name, values]) => [prefix + name, values]));

function addScene(builder: GraphBuilder, design: Design, teacher: Graph, student: Graph): Scene {
  const made = design.add(builder);
  const copy = (graph: Graph, prefix: string): Renaming => {
    builder.graph.opset = Math.max(builder.graph.opset, graph.opset);
    const [{ name: input }] = graph.inputs;
    return addCopy(builder, graph, prefix, (value) => (value === input ? made.images : undefined));
  };
  const inTeacher = copy(teacher, TEACHER);
  return {
    ...made,
    inTeacher,
    teacher: inTeacher(logitsOf(teacher)),
    student: copy(student, STUDENT)(logitsOf(student)),
  };
}

export async function openAdversary(
  { pair: { teacher }, pupil, ledger, sessions }: Arena,
  { design, loss, batchSize, rate, weightDecay }: Aim,
): Promise<Adversary> {
  const { path, seed } = teacher;
  const weights = ledger.adopt('generator', design.fresh(randomFrom(seedFor(seed, 'generator'))));
  const trained = new Map([...weights].filter(([name]) => !design.buffers?.names.includes(name)));
  const optimiserFor = (name: Value): Optimiser =>
    decayed(weightDecay, ledger.adam(`generator:${name}`));
  const { step: descend } = learner(
    { name: 'generator', path, weights: trained, optimiserFor, rateAt: () => rate },
    ledger,
  );

  const easel = new GraphBuilder();
  easel.output(IMAGES, design.add(easel).images);
  const painter = await sessions.forward(easel.graph);
  const duel = new GraphBuilder();
  const scene = addScene(duel, design, teacher.graph, pupil.graph);
  const slopes = await sessions.slopes(
    {
      path,
      graph: duel.graph,
      objective: (into) => loss(into, scene),
      sources: [...trained.keys()],
    },
    prefixed(TEACHER, weightsOf(teacher)),
  );
  const moving = new Map([...weights, ...prefixed(STUDENT, pupil.weights)]);
  return {
    weights,
    async paint(random, own = weights) {
      const feeds = { ...design.draw(batchSize, random), ...weightFeeds(easel.graph, own) };
      return (await painter.run(feeds))[IMAGES];
    },
    async step(random, feeds) {
      await descend(await slopes.at({ ...design.draw(batchSize, random), ...feeds }, moving));
      design.buffers?.refresh(weights);
    },
  };
}
