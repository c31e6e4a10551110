// A teacher and a student that images can be made for, and what their steps take.
import type { Context } from '../../../compute/context';
import { elementCount } from '../../../compute/dtypes';
import { sum } from '../../../compute/numbers';
import { fixedSize } from '../../../data/tensors';
import { differentiable } from '../../../graph/autodiff';
import { floatTensor } from '../../../graph/builder';
import type { Node } from '../../../graph/types';
import { InputError, NoDataError } from '../../../protocol/errors';
import { formatShape } from '../../../protocol/format';
import { total } from '../../../train/losses';
import { gradientGraph } from '../../../train/slopes';
import { parameterError } from '../../parameters';
import type { Assignment } from '../../rework';
import { trainsNorms } from '../../training/fineTuning';
import { imageOf, normsOf, takesImages } from '../../training/images';
import { logitsOf } from '../../training/labels';
import { PER_STEP, Profile } from '../../training/profile';
import type { Trainee } from '../../training/trainee';
import { planStudent, type StudentPlan } from '../student';
import type { Design } from './design';
import type { DataFreeParameters } from './parameters';

export interface Pair {
  /** Its graph is `differentiable`. */
  teacher: Trainee;
  student: StudentPlan;
  /** Channels, height and width. */
  image: number[];
  classes: number;
  /** The teacher's BatchNorms whose statistics the images are to match. */
  norms: Node[];
  /** Whether the student's BatchNorms learn on each batch's statistics. */
  hasLiveNorms: boolean;
  /** Of one image's forward pass. */
  multiplications: Record<'teacher' | 'student', number>;
  /** What one image leaves in memory for a backward pass through both. */
  bytesPerImage: number;
  notes: string[];
}

function checkTakesImages({ graph, path }: Trainee): void {
  if (!takesImages(graph))
    throw new NoDataError(
      path,
      'No images can be made for it, since its input is not one float32 tensor of images with the channels first.',
      'Use the method kd or auto, with data (--data).',
    );
  const fixed = fixedSize(graph.inputs[0], 0);
  if (fixed !== undefined)
    throw new InputError(
      path,
      `It takes batches of exactly ${fixed}, and images are made in batches of several sizes.`,
      'Export it with a batch size that varies.',
    );
}

/** The generator learns through both models, from their logits back to the pixels. */
export function checkReachesPixels({ teacher, student }: Pair): void {
  for (const { path, graph } of [teacher, student.origin])
    gradientGraph({
      path,
      graph,
      objective: (builder) => total(builder, logitsOf(graph)),
      sources: [graph.inputs[0].name],
    });
}

async function profileOn(trainee: Trainee, image: number[], context: Context): Promise<Profile> {
  const [{ graph, path }, shape] = [trainee, [2, ...image]];
  const feeds = {
    [graph.inputs[0].name]: floatTensor(new Float32Array(elementCount(shape)), shape),
  };
  const profile = await Profile.of(trainee, feeds, context, [logitsOf(graph)]);
  const logits = profile.shapeOf(logitsOf(graph)).slice(1);
  if (logits.length === 1 && logits[0] > 1) return profile;
  throw new InputError(
    path,
    `It gives ${formatShape(logits)} logits for an image, and the generator needs one row of two or more classes.`,
    'Use a classifier, or kd with data.',
  );
}

function hasLiveNorms(
  { student }: Assignment,
  { origin: { graph } }: StudentPlan,
  { student_norms: asked, start }: DataFreeParameters,
  smallestBatch: number,
): boolean {
  const isPossible = trainsNorms(graph, smallestBatch);
  if (asked === 'batch' && !isPossible)
    throw parameterError(
      'student_norms',
      'The student has no BatchNorms with statistics of their own, or a batch is too small for them.',
      'Leave it out, or use batches of at least 16.',
    );
  // A narrowed copy's statistics are those of inputs that it no longer gets.
  const isPretrained = student !== undefined && start === 'trained';
  return isPossible && (asked === 'auto' ? !isPretrained : asked === 'batch');
}

/** Roughly, for each element that a layer writes: values, gradients and unfolded patches. */
const BYTES_PER_ELEMENT = 40;

/** `smallestBatch` is the fewest images that the student learns from at once. */
export async function planPair(
  assignment: Assignment,
  parameters: DataFreeParameters,
  smallestBatch: number,
  context: Context,
): Promise<Pair> {
  const { graph, path, layers } = assignment;
  for (const each of [assignment, assignment.student ?? assignment]) checkTakesImages(each);
  const image = imageOf(assignment, parameters.image_size);
  const student = await planStudent(assignment, parameters, context);
  const profile = await profileOn(assignment, image, context);
  if (assignment.student) await profileOn(assignment.student, image, context);
  const teacher = { ...assignment, graph: differentiable(graph, path) };
  const whole = profile.multiplications(layers);
  const share = student.multiplications.student / student.multiplications.teacher;
  const isLive = hasLiveNorms(assignment, student, parameters, smallestBatch);
  const outputs = layers.flatMap(({ uses }) => uses.map(({ output }) => profile.sizeOf(output)));
  return {
    teacher,
    student,
    image,
    classes: profile.sizeOf(logitsOf(graph)),
    norms: parameters.statistics_weight > 0 ? normsOf(teacher.graph) : [],
    hasLiveNorms: isLive,
    multiplications: { teacher: whole, student: share * whole },
    bytesPerImage: BYTES_PER_ELEMENT * (1 + share) * sum(outputs),
    notes: [
      ...(student.course.notes ?? []),
      ...(isLive || normsOf(student.origin.graph).length === 0
        ? []
        : [
            `The student's BatchNorms keep their stored statistics${trainsNorms(student.origin.graph, smallestBatch) ? '' : ', since learning them takes batches of at least 16 and statistics that are not shared'}.`,
          ]),
    ],
  };
}

/** For a method whose generator would have matched them. */
export function noteOnStatistics({ norms }: Pair, parameters: DataFreeParameters): string[] {
  return parameters.statistics_weight > 0 && norms.length === 0
    ? [
        'The teacher has no BatchNorm statistics to guide the images; an export may have folded them away.',
      ]
    : [];
}

/** In multiplications, for so many images. */
export interface Work {
  generatorStep(images: number): number;
  /** Making them, with the teacher's logits. */
  lesson(images: number): number;
  studentPass(images: number): number;
}

export function workOf({ multiplications: { teacher, student } }: Pair, design?: Design): Work {
  const making = design?.multiplications ?? 0;
  return {
    generatorStep: (images) => images * (2.5 * (teacher + student) + 3 * making) + PER_STEP,
    lesson: (images) => images * (teacher + making) * 0.5,
    studentPass: (images) => 3 * images * student + PER_STEP,
  };
}
