// The model that learns: one that the user named, or a narrowed copy of the teacher.
import type { Context } from '../../compute/context';
import { elementCount } from '../../compute/dtypes';
import { sum } from '../../compute/numbers';
import { gaussians, randomFrom, seedFor } from '../../compute/random';
import type { Weights } from '../../graph/types';
import { InputError } from '../../protocol/errors';
import { formatShape, plural } from '../../protocol/format';
import { Channels, type Narrowing } from '../model/channels';
import { evenWidths } from '../model/channels/widths';
import { parameterError } from '../parameters';
import type { Assignment, Course } from '../rework';
import type { Loaded } from '../training/fineTuning';
import { masksOfZeros } from '../training/fineTuning';
import { checkHasClasses, logitsOf } from '../training/labels';
import { Profile, weightCount } from '../training/profile';
import { checkTrainable, weightsOf, type Trainee } from '../training/trainee';
import { USUAL_WIDTH, type Enrolment } from './parameters';

export interface Student extends Loaded {
  /** Where these are 0, its weights stay 0. */
  masks: Weights;
  /** Both are for the method's result. */
  narrowing?: Narrowing;
  notes: string[];
}

export interface StudentPlan {
  /** For the method's course. */
  course: Pick<Course, 'onnx' | 'outlook' | 'notes'>;
  /** The named student, or the teacher that it is a copy of, whose values have the same names. */
  origin: Trainee;
  /** For estimates: one example's forward pass through each, and the student's size. */
  multiplications: Record<'teacher' | 'student', number>;
  weightCount: number;
  /** The teacher's. */
  profile: Profile;
  open(): Student;
}

/** He's start for layers; norms as the identity; and small values for the rest. */
function freshWeights({ layers, seed }: Trainee, { graph, weights }: Loaded): Weights {
  const norms = graph.nodes.filter(({ op }) => op.endsWith('Normalization'));
  const ones = new Set(norms.flatMap(({ inputs }) => [inputs[1], inputs[4]]));
  const vectors = new Set([
    ...norms.flatMap(({ inputs }) => inputs.slice(1)),
    ...layers.flatMap(({ uses }) => uses.map(({ bias }) => bias)),
  ]);
  return new Map(
    [...weights].map(([name, values]) => {
      const shape = graph.weights.get(name) ?? [];
      if (vectors.has(name)) return [name, values.map(() => Number(ones.has(name)))];
      // Any other vector may be a scale, which cannot start near zero.
      if (shape.length < 2) return [name, values];
      const layer = layers.find((each) => each.name === name && each.kind !== 'embedding');
      const gain = layer?.kind === 'convolution' ? 2 : 1 / 3;
      const deviation = layer ? Math.sqrt((gain * shape[layer.axis]) / values.length) : 0.02;
      return [name, gaussians(values.length, randomFrom(seedFor(seed, 'start', name)), deviation)];
    }),
  );
}

function studentFrom(
  origin: Trainee,
  { start, keep_zeros: keepsZeros }: Enrolment,
  weights: Weights,
  narrowing?: Narrowing,
): Student {
  const loaded = { path: origin.path, graph: narrowing?.graph ?? origin.graph, weights };
  const masks = masksOfZeros(keepsZeros && start === 'trained' ? origin.layers : [], weights);
  return {
    ...loaded,
    weights: start === 'random' ? freshWeights(origin, loaded) : weights,
    masks,
    narrowing,
    notes:
      masks.size > 0 ? [`The zeros of ${plural(masks.size, 'pruned layer')} stayed zero.`] : [],
  };
}

async function planNamed(
  teacher: Trainee,
  named: Trainee,
  parameters: Enrolment,
  context: Context,
): Promise<StudentPlan> {
  if (parameters.width !== USUAL_WIDTH)
    throw parameterError(
      'width',
      'It is for a copy of the teacher, and there is a student.',
      'Leave it out.',
    );
  const [ours, theirs] = [logitsOf(named.graph), logitsOf(teacher.graph)];
  const profile = await Profile.ofSample(teacher, context, [theirs]);
  const own = await Profile.ofSample(named, context, [ours]);
  const shapes = [own.shapeOf(ours), profile.shapeOf(theirs)].map((shape) =>
    formatShape(shape.slice(1)),
  );
  if (shapes[0] !== shapes[1])
    throw new InputError(
      named.path,
      `It gives ${shapes[0]} logits for an example, and its teacher gives ${shapes[1]}.`,
      'Name a student with the same classes.',
    );
  return {
    course: {},
    origin: named,
    profile,
    multiplications: {
      teacher: profile.multiplications(teacher.layers),
      student: own.multiplications(named.layers),
    },
    weightCount: weightCount(named.layers),
    open: () => studentFrom(named, parameters, weightsOf(named)),
  };
}

async function planCopy(
  teacher: Trainee,
  parameters: Enrolment,
  context: Context,
): Promise<StudentPlan> {
  const channels = await Channels.of(teacher, context);
  const widths = evenWidths(channels, parameters.width, parameters.multiple);
  const [shapes, whole] = [
    channels.shapes(widths),
    channels.profile.multiplications(teacher.layers),
  ];
  return {
    course: { onnx: 'needed', outlook: { shapes }, notes: channels.notes() },
    origin: teacher,
    profile: channels.profile,
    // What is done besides the products shrinks only with the widths, and not with their square.
    multiplications: {
      teacher: whole,
      student: whole * Math.sqrt(channels.multiplyAdds(widths) / channels.multiplyAdds()),
    },
    weightCount: sum([...shapes.values()].map(elementCount)),
    open() {
      const weights = weightsOf(teacher);
      const kept = channels.largest(widths, weights);
      return studentFrom(
        teacher,
        parameters,
        channels.slice(weights, kept),
        channels.narrowing(kept),
      );
    },
  };
}

/** Refuses a pair that cannot be compared by their logits, and a student that cannot be trained. */
export function planStudent(
  teacher: Assignment,
  parameters: Enrolment,
  context: Context,
): Promise<StudentPlan> {
  const { student: named } = teacher;
  for (const each of [teacher, named ?? teacher]) checkHasClasses(each, 'Distillation');
  checkTrainable(named ?? teacher);
  return named
    ? planNamed(teacher, named, parameters, context)
    : planCopy(teacher, parameters, context);
}
