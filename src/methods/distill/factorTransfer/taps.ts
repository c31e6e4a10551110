// Where the two networks are read, and how their features become maps of one size.
import type { Context } from '../../../compute/context';
import { elementCount } from '../../../compute/dtypes';
import type { GraphBuilder } from '../../../graph/builder';
import { segmentsOf } from '../../../graph/cutting';
import type { Graph, Value } from '../../../graph/types';
import { descendantsOf, nodesFor, Wiring } from '../../../graph/wiring';
import { InputError } from '../../../protocol/errors';
import { formatShape } from '../../../protocol/format';
import { productsOf } from '../../model/layers';
import type { Layer } from '../../model/types';
import { parameterError } from '../../parameters';
import { logitsOf } from '../../training/labels';
import { Profile } from '../../training/profile';
import type { Trainee } from '../../training/trainee';

export interface Tap {
  value: Value;
  /** The last layer before it, which people know it by. */
  after: string;
  /** After the batch's axis: [channels, height, width], [channels, length] or [tokens, channels]. */
  layout: 'map' | 'series' | 'tokens';
  channels: number;
  /** Height and width. A series, or tokens, make one row. */
  size: number[];
  /** It has a place for each token of a text, padding included. */
  isPadded: boolean;
}

const POOLS = /Pool$|^Reduce(Mean|Max)$|^Slice$/;

/** The input of the global pooling, or without one the last features that still have places. */
function lastFeatures(graph: Graph, profile: Profile): Value | undefined {
  const [wiring, segments] = [new Wiring(graph), segmentsOf(graph)];
  const head = segments.findLastIndex(({ multiplies }) => multiplies);
  const body = segments.slice(0, Math.max(head, 0));
  const pooling = body.findLast(
    ({ output }) =>
      POOLS.test(wiring.producerOf(output)?.op ?? '') &&
      profile.shapeOf(output).slice(1).includes(profile.sizeOf(output)),
  );
  const value =
    pooling?.input ?? body.findLast(({ output }) => profile.shapeOf(output).length > 2)?.output;
  // Exports from TensorFlow move the channels to the end before they pool or flatten.
  const last = wiring.producerOf(value ?? '');
  return last?.op === 'Transpose' && profile.shapeOf(last.outputs[0]).length === 4
    ? last.inputs[0]
    : value;
}

/** After the module's last weight, and the norm and activation that follow it. */
function endOfModule(graph: Graph, profile: Profile, module: string): Value | undefined {
  const [wiring, segments] = [new Wiring(graph), segmentsOf(graph)];
  let end = segments.findLastIndex(({ weights }) =>
    weights.some((name) => name === module || name.startsWith(`${module}.`)),
  );
  if (end < 0) return undefined;
  const shapeAt = (at: number): string => profile.shapeOf(segments[at].output).join();
  const belongs = (at: number): boolean =>
    at < segments.length &&
    !segments[at].multiplies &&
    !POOLS.test(wiring.producerOf(segments[at].output)?.op ?? '') &&
    shapeAt(at) === shapeAt(at - 1);
  while (belongs(end + 1)) end++;
  return segments[end].output;
}

function layerBefore({ graph, layers }: Trainee, value: Value): Layer | undefined {
  const { reads } = nodesFor(graph, [value]);
  return layers.findLast((layer) => productsOf(layer).some(({ output }) => reads.has(output)));
}

function isInner(graph: Graph, name: string): boolean {
  const inputs = graph.inputs.map((port) => port.name);
  return (
    descendantsOf(graph.nodes, inputs).has(name) &&
    nodesFor(graph, [logitsOf(graph)]).reads.has(name)
  );
}

function missingTap({ path, layers }: Trainee, parameter: string, name?: string): InputError {
  if (name === undefined)
    return new InputError(
      path,
      'It has neither a feature map nor tokens before its head, and factor transfer compares those.',
      'Use the method kd.',
    );
  const example = layers.at(-2) ?? layers[0];
  return parameterError(
    parameter,
    `"${name}" is no module or value of ${path} that gives a feature map or tokens.`,
    `Name one such as "${example.module}", or leave it out.`,
  );
}

/** `name` is what the user gave for `parameter`. */
export async function tapOf(
  trainee: Trainee,
  parameter: string,
  name: string | undefined,
  context: Context,
): Promise<Tap> {
  const { graph } = trainee;
  const [input] = graph.inputs;
  const named = name !== undefined && isInner(graph, name) ? [name] : [];
  const profile = await Profile.ofSample(trainee, context, [input.name, ...named]);
  const value =
    name === undefined
      ? lastFeatures(graph, profile)
      : (named.at(0) ?? endOfModule(graph, profile, name));
  const layer = value && layerBefore(trainee, value);
  const [, first, ...rest] = profile.shapeOf(value ?? '');
  if (!value || !layer || ![1, 2].includes(rest.length)) throw missingTap(trainee, parameter, name);

  const tap = { value, after: layer.module, channels: first, isPadded: false };
  if (rest.length === 2) return { ...tap, layout: 'map', size: rest };
  if (layer.kind === 'convolution' && layer.channels === first)
    return { ...tap, layout: 'series', size: [1, rest[0]] };
  const isPadded = input.type.startsWith('int') && profile.shapeOf(input.name)[1] === first;
  return { ...tap, layout: 'tokens', channels: rest[0], size: [1, first], isPadded };
}

/** The size that both are pooled to. */
export function commonSize(teacher: Tap, student: Tap): number[] {
  const size = teacher.size.map((side, axis) => Math.min(side, student.size[axis]));
  const taps = [teacher, student];
  const fits = taps.some(({ layout }) => layout === 'tokens')
    ? elementCount(teacher.size) === elementCount(student.size) && teacher.layout === student.layout
    : taps.every((tap) => tap.size.every((side, axis) => side % size[axis] === 0));
  if (fits) return size;
  const [theirs, ours] = taps.map((tap) =>
    tap.layout === 'tokens' ? `${tap.size[1]} tokens` : `a map of ${formatShape(tap.size)}`,
  );
  throw parameterError(
    'student_tap',
    `The teacher gives ${theirs} and the student ${ours}, and no pooling makes one of the other.`,
    'Set teacher_tap and student_tap to maps whose sides divide, or use the method kd.',
  );
}

/** The tapped features as [batch, channels, height, width] of this size. */
export function featureMap(builder: GraphBuilder, tap: Tap, size: number[]): Value {
  const { value, layout } = tap;
  const turned =
    layout === 'tokens' ? builder.op('Transpose', [value], { perm: [0, 2, 1] }) : value;
  const map = layout === 'map' ? value : builder.op('Unsqueeze', [turned, builder.ints([2])]);
  const window = tap.size.map((side, axis) => side / size[axis]);
  return elementCount(window) === 1
    ? map
    : builder.op('AveragePool', [map], { kernel_shape: window, strides: window });
}
