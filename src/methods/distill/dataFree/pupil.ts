// The student while it learns: its weights, its running statistics and its optimiser.
import { differentiable, parametersOf } from '../../../graph/autodiff';
import { floatTensor, GraphBuilder } from '../../../graph/builder';
import type { Session } from '../../../graph/session';
import type { Feeds, Graph, HostTensor, Value, Weights } from '../../../graph/types';
import { masked } from '../../../train/optimisers';
import { weightFeeds, type Slope } from '../../../train/slopes';
import { logitsOf } from '../../training/labels';
import type { Ledger } from '../../training/ledger';
import { valuesIn } from '../../training/trainee';
import type { Student } from '../student';
import { learner, type Learner } from './learner';
import { enlivenNorms, followBatch, LIVELINESS, settling } from './norms';
import type { Sessions } from './sessions';

/** Images with the teacher's logits. */
export interface Lesson {
  images: HostTensor;
  logits: HostTensor;
}

export interface Schooling {
  steps: number;
  hasLiveNorms: boolean;
  settlesNorms: boolean;
  optimiser: 'adam' | 'sgd';
  rateAt(step: number): number;
}

/** The teacher's logits, as an input of a student's graph, and the student's own, as an output. */
const [TARGETS, LOGITS] = ['pupil~targets', 'pupil~logits'];

/** Both papers' settings. */
const SGD = { momentum: 0.9, weightDecay: 5e-4 };

export class Pupil {
  /** All of them, running statistics too. They are changed in place. */
  readonly weights: Weights;
  readonly trainable: Value[];
  /** With its stored statistics, as it will be written. */
  readonly graph: Graph;
  private readonly learner: Learner;
  private session?: Session;

  constructor(
    readonly student: Student,
    private readonly schooling: Schooling,
    ledger: Ledger,
    private readonly sessions: Sessions,
  ) {
    this.graph = differentiable(student.graph, student.path);
    this.weights = ledger.adopt('student', student.weights);
    this.trainable = parametersOf(this.graph);
    this.learner = learner(
      {
        name: 'student',
        path: student.path,
        weights: new Map(this.trainable.map((name) => [name, valuesIn(this.weights, name)])),
        rateAt: schooling.rateAt,
        optimiserFor(name) {
          const key = `student:${name}`;
          const plain = schooling.optimiser === 'sgd' ? ledger.sgd(key, SGD) : ledger.adam(key);
          const mask = student.masks.get(name);
          return mask ? masked(mask, plain) : plain;
        },
      },
      ledger,
    );
  }

  /** The graph that it learns through, to which a loss is still to be added. */
  classroom(): { builder: GraphBuilder; logits: Value; targets: Value } {
    const builder = new GraphBuilder({ ...this.graph, outputs: [] });
    if (this.schooling.hasLiveNorms) enlivenNorms(builder);
    const logits = logitsOf(this.graph);
    builder.output(LOGITS, logits);
    return { builder, logits, targets: builder.input(TARGETS, 'float32') };
  }

  feedsOf({ images, logits }: Lesson): Feeds {
    const liveliness = floatTensor([this.liveliness()], []);
    return { [this.graph.inputs[0].name]: images, [TARGETS]: logits, [LIVELINESS]: liveliness };
  }

  private liveliness(): number {
    const { settlesNorms, steps } = this.schooling;
    return settlesNorms ? settling(this.learner.taken() / steps) : 1;
  }

  /** Its running statistics follow the batch that gave `outputs`. */
  async learn({ loss, gradients, outputs }: Slope): Promise<void> {
    followBatch(this.weights, outputs, this.liveliness());
    await this.learner.step({ loss, gradients });
  }

  /** As the written model would give them. */
  async logitsOn(images: HostTensor): Promise<HostTensor> {
    const { graph, weights } = this;
    const name = logitsOf(graph);
    this.session ??= await this.sessions.forward({
      ...graph,
      outputs: [{ name, type: 'float32' }],
    });
    const feeds = { [graph.inputs[0].name]: images, ...weightFeeds(graph, weights) };
    return (await this.session.run(feeds))[name];
  }
}

/** The student's, in a pass through its classroom. */
export function logitsIn({ outputs }: Slope): HostTensor {
  return outputs[LOGITS];
}

/** Differentiating drops a graph's outputs, so its objective names them again. */
export function keepingOutputs({ outputs }: Graph, loss: Value): (builder: GraphBuilder) => Value {
  return (builder) => {
    builder.graph.outputs.push(...outputs);
    return loss;
  };
}
