// Which activations have a fixed width and which the selector's, and the model's graph with both.
import { elementCount } from '../../../../compute/dtypes';
import { sum } from '../../../../compute/numbers';
import { GraphBuilder } from '../../../../graph/builder';
import type { Graph, Value } from '../../../../graph/types';
import { InputError } from '../../../../protocol/errors';
import { productsOf } from '../../../model/layers';
import { widthOf } from '../../../model/layout';
import type { Profile } from '../../../training/profile';
import type { Assignment } from '../course';
import { widthsOf } from '../observing';
import { inputSites, type Sites } from '../sites';
import { selectorShapes, type Costs, type SelectorPlan } from './selector';

export interface Layout {
  sites: Sites;
  /** Each site's candidates; a single one where the width is fixed. */
  widths: Map<Value, number[]>;
  /** In the order they run. The selector reads the first. */
  dynamic: Value[];
  selector: SelectorPlan;
  costs: Costs;
}

const FIXED_CONVOLUTIONS = 2;
const FLOAT_BITS = 32;

export function layOut(assignment: Assignment, profile: Profile, isDynamic: boolean): Layout {
  const { layers, path, activations: { bits: target } = { bits: 8 } } = assignment;
  const [sites, widthAt] = [inputSites(layers), widthsOf(assignment)];
  const uses = layers.flatMap((layer) => productsOf(layer).map((use) => ({ ...use, layer })));
  const convolutions = uses.filter(
    ({ node, input }) => node.op === 'Conv' && profile.shapeOf(input).length === 4,
  );
  const early = convolutions.slice(0, FIXED_CONVOLUTIONS).map(({ input }) => input);
  const later = convolutions.map(({ input }) => input).filter((input) => !early.includes(input));
  const dynamic = isDynamic ? [...new Set(later)] : [];
  if (isDynamic && dynamic.length === 0)
    throw new InputError(
      path,
      'The selector comes after two convolutions, and it has no third.',
      'Set dynamic=false.',
    );
  const candidates = [target - 1, target, Math.min(8, target + 1)];
  const widths = new Map(
    [...sites.keys()].map((value) => [
      value,
      dynamic.includes(value)
        ? candidates
        : [Math.max(widthAt(value), isDynamic && early.includes(value) ? candidates[2] : 0)],
    ]),
  );
  const selector = { channels: profile.shapeOf(dynamic[0])[1], sites: dynamic.length, candidates };
  const perBit = (value: Value): number =>
    sum(
      uses.map(({ input, output, layer }) =>
        input === value ? profile.sizeOf(output) * widthOf(layer) * layer.settings.bits : 0,
      ),
    );
  const whole = sum([...sites.keys()].map((value) => perBit(value) * widthAt(value)));
  const choosing = isDynamic
    ? FLOAT_BITS ** 2 * sum([...selectorShapes(selector).values()].map(elementCount))
    : 0;
  const fixed = sum(
    [...widths].map(([value, each]) => (dynamic.includes(value) ? 0 : perBit(value) * each[0])),
  );
  return {
    sites,
    widths,
    dynamic,
    selector,
    costs: { fixed: (fixed + choosing) / whole, perBit: dynamic.map((x) => perBit(x) / whole) },
  };
}

/** The graph with what `round` gives in place of each site, for that site's readers. */
export function withSitesRounded(
  graph: Graph,
  sites: Sites,
  round: (builder: GraphBuilder, value: Value) => Value,
): GraphBuilder {
  const builder = new GraphBuilder(graph);
  const made = new Map<Value, Value>();
  for (const node of builder.graph.nodes.splice(0)) {
    const [value, ...others] = node.inputs;
    const reads = [...(sites.get(value) ?? [])].some(
      ({ outputs }) => outputs[0] === node.outputs[0],
    );
    if (reads && !made.has(value)) made.set(value, round(builder, value));
    builder.graph.nodes.push(
      reads ? { ...node, inputs: [made.get(value) ?? value, ...others] } : node,
    );
  }
  return builder;
}
