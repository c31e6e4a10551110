// Where the router looks: the layer, and which of its tokens.
import type { Part } from '../../../../checkpoint/parts';
import type { Examples } from '../../../../data/batches';
import { batchesOf } from '../../../../data/batches';
import { intOf } from '../../../../graph/attributes';
import { segmentsOf } from '../../../../graph/cutting';
import type { Value } from '../../../../graph/types';
import { InputError } from '../../../../protocol/errors';
import { formatList } from '../../../../protocol/format';
import { parameterError } from '../../../parameters';
import { layersOf, type Layer } from '../layers';
import { changeOf, type Expert, type Lesson, type Studio } from '../lesson';
import { Assembler, residualsAt, type MatrixLayout, type RoutingPoint } from './bundle';
import { routeBy, type RouterSettings } from './router';

const USUAL_DEPTH = 0.8;

export interface Place extends RoutingPoint {
  /** Among the layers that could be routed on. */
  place: number;
  /** The share of the examples whose own expert comes first there. */
  accuracy: number;
}

/** The first matrix of each MLP in a transformer, and elsewhere any linear layer. */
export function routableLayers(
  model: Expert,
  matrices: Map<Value, MatrixLayout>,
  wanted?: string,
): Layer[] {
  const layers = layersOf(model).filter(
    ({ name, inputs }) => matrices.get(name)?.inputs === inputs,
  );
  if (wanted !== undefined) {
    const named = layers.filter(({ name, module }) => [name, module].includes(wanted));
    if (named.length > 0) return named;
    const advice = `Give one of ${formatList(layers.map(({ module }) => module))}.`;
    throw parameterError('router_layer', `"${wanted}" is not a merged linear layer.`, advice);
  }
  const segments = segmentsOf(model.graph);
  const firsts = segments
    .filter(({ branches, attends }) => branches && !attends)
    .flatMap(({ weights }) => layers.find(({ name }) => weights.includes(name)) ?? []);
  const found = segments.some(({ attends }) => attends) && firsts.length > 0 ? firsts : layers;
  if (found.length > 0) return found;
  throw new InputError(
    model.path,
    'It has no merged linear layer, and MASS routes on the input of one.',
    'Use a static merge, such as regmean.',
  );
}

function readsFirstToken({ graph: { nodes, constants } }: Expert): boolean {
  return nodes.some((node) => {
    const index = constants.get(node.inputs[1]);
    const isFirst = index?.shape.length === 0 && Number(index.data[0]) === 0;
    return node.op === 'Gather' && intOf(node, 'axis') === 1 && isFirst;
  });
}

function nowhereToRoute({ path }: Expert): InputError {
  return new InputError(
    path,
    'No layer that MASS could route on was changed by every expert.',
    'Name another with router_layer=<module>, or use a static merge.',
  );
}

export function checkChanged(lesson: Lesson, layers: Layer[]): void {
  const unchanged = lesson.experts.find((expert) =>
    layers.every(({ name }) => changeOf(lesson, expert, name).every((value) => value === 0)),
  );
  if (unchanged) throw nowhereToRoute(unchanged);
}

export function poolingsOf(model: Expert, hasData: boolean): RoutingPoint['pooling'][] {
  if (!readsFirstToken(model)) return ['mean'];
  return hasData ? ['first', 'mean'] : ['first'];
}

interface Trial {
  layers: Layer[];
  /** By layer, the least that any expert kept. */
  ranks: number[];
  assembler: Assembler;
  firstPass: Part<unknown>;
  /** By expert, or none. */
  examples: Examples[];
}

/** Every place that could be routed on, the best first. */
export async function rankPlaces(
  { context, experts, merged }: Studio,
  { layers, ranks, assembler, firstPass, examples }: Trial,
  settings: RouterSettings,
): Promise<Place[]> {
  const [model] = experts;
  const places = layers.flatMap(({ name: layer, input }, place) =>
    poolingsOf(model, examples.length > 0)
      .map((pooling) => ({ layer, input, pooling, rank: ranks[place], place, accuracy: 0 }))
      .filter(({ rank }) => rank > 0),
  );
  if (places.length === 0) throw nowhereToRoute(model);
  const read = (name: Value): Float32Array =>
    merged.has(name) ? firstPass.floats(name) : model.read(name);
  for (const [expert, some] of examples.entries()) {
    const batches = await batchesOf(some);
    const found = await residualsAt({ ...model, read }, assembler, places, batches, context);
    found.forEach((byExample, at) => {
      const right = byExample.filter((r) => routeBy(r, settings).selected[0] === expert);
      places[at].accuracy += right.length / byExample.length / experts.length;
    });
  }
  const distance = ({ place }: Place): number =>
    Math.abs(place - Math.floor(USUAL_DEPTH * layers.length));
  return places.sort((a, b) => b.accuracy - a.accuracy || distance(a) - distance(b));
}
