// The model as DDPQ trains it, with learned ranges for weights and activations, and as it is written.
import { differentiable } from '../../../../graph/autodiff';
import { floatTensor } from '../../../../graph/builder';
import type { Feeds, Graph, Value, Weights } from '../../../../graph/types';
import type { Range } from '../../grid/grid';
import type { Draft } from '../../model/draft';
import { rangeOf } from '../../model/observer';
import type { ActivationGrid, PlannedLayer } from '../../model/types';
import { addWholeBias, ownBiasOf } from '../biases';
import type { Assignment } from '../course';
import { groupsOf, perChannel, planesOf, settle } from '../grids';
import { addCodes, addWeightCodes, type CodedValues } from '../ranged';
import { floatsIn } from '../reconstruction';
import { studentOf } from '../student';
import {
  addSelector,
  choicesOf,
  chosenVersion,
  freshSelector,
  HIDDEN,
  roundByChoice,
  type Choices,
} from './selector';
import { withSitesRounded, type Layout } from './wiring';

/** The dropout's mask. */
export const KEPT = 'ddpq~kept';
/** The written model's second output: [images, dynamic activations]. */
export const WIDTHS_OUTPUT = 'activation_bits';

const endsOf = (name: string): Value[] => [`${name}~low`, `${name}~high`];

export class DynamicModel {
  readonly graph: Graph;
  readonly start: Weights;
  readonly trainable: Value[];
  readonly selectorWeights: Value[];
  choices?: Choices;
  private readonly layers = new Map<PlannedLayer, CodedValues>();
  private readonly versions = new Map<Value, CodedValues[]>();
  private readonly floats: Value[];
  private readonly wholeBiases: Value[] = [];

  /** `ranges` are the activations' extremes. */
  constructor(
    assignment: Assignment,
    private readonly draft: Draft,
    private readonly layout: Layout,
    ranges: Map<Value, Range>,
    random: () => number,
  ) {
    const { graph, path, layers } = assignment;
    const { sites, widths, dynamic, selector } = layout;
    const own =
      dynamic.length > 0 ? freshSelector(selector, random) : new Map<Value, Float32Array>();
    this.selectorWeights = [...own.keys()];
    const rounded = withSitesRounded(differentiable(graph, path), sites, (builder, value) => {
      const versions = (widths.get(value) ?? []).map((bits, candidate) => {
        const [low, high] = endsOf(`${value}~${candidate}`).map((name, end) => {
          own.set(name, Float32Array.of(ranges.get(value)?.[end] ?? 0));
          return builder.weight(name, []);
        });
        return addCodes(builder, value, low, high, bits);
      });
      this.versions.set(value, versions);
      if (!dynamic.includes(value)) return versions[0].values;
      this.choices ??= choicesOf(
        builder,
        addSelector(
          builder,
          selector,
          value,
          (...each) => builder.weight(...each),
          builder.input(KEPT, 'float32', ['images', HIDDEN]),
        ),
        versions.length,
      );
      return chosenVersion(
        builder,
        this.choices,
        dynamic.indexOf(value),
        versions.map(({ values }) => values),
      );
    });
    this.graph = studentOf(draft, rounded.graph, {
      computed: layers,
      weightsOf: (builder, layer) => {
        const [values] = draft.weights('float', [layer.name]).values();
        const extremes = groupsOf(layer, values).map(rangeOf);
        const [low, high] = endsOf(layer.name).map((name, end) => {
          own.set(
            name,
            Float32Array.from(extremes, (range) => range[end]),
          );
          return builder.weight(name, perChannel(layer));
        });
        own.set(`${layer.name}~weights`, values);
        const coded = addWeightCodes(
          builder,
          builder.weight(`${layer.name}~weights`, planesOf(layer)),
          low,
          high,
          layer.settings,
        );
        this.layers.set(layer, coded);
        const [bias, input] = [ownBiasOf(graph, layer), layer.uses[0].input];
        if (bias && !dynamic.includes(input)) {
          const [from, to] = endsOf(`${input}~0`);
          const { scales } = addCodes(
            builder,
            builder.float(0),
            from,
            to,
            widths.get(input)?.[0] ?? 8,
          );
          own.set(
            `${bias}~latent`,
            draft.biasOf(layer.uses[0]) ?? new Float32Array(layer.channels),
          );
          addWholeBias(builder, bias, builder.weight(`${bias}~latent`, [layer.channels]), [
            coded.scales,
            scales,
          ]);
          this.wholeBiases.push(bias);
        }
        return coded.values;
      },
    });
    this.floats = floatsIn(assignment, graph).filter((name) => this.graph.weights.has(name));
    this.trainable = [...own.keys(), ...this.floats];
    this.start = new Map([
      ...draft.weights(
        'quantized',
        [...graph.weights.keys()].filter((x) => this.graph.weights.has(x)),
      ),
      ...own,
    ]);
  }

  /** The values that `putIntoDraft` reads. */
  get results(): Value[] {
    return [
      ...this.wholeBiases,
      ...[...this.layers.values()].flatMap(({ codes, scales, zeros }) => [codes, scales, zeros]),
      ...[...this.versions.values()].flat().flatMap(({ scales, zeros }) => [scales, zeros]),
    ];
  }

  putIntoDraft(weights: Weights, found: Feeds): void {
    const { draft, layout } = this;
    const { sites, widths, dynamic, selector } = layout;
    const read = (value: Value): Float32Array => found[value].data as Float32Array;
    const gridsOf = (value: Value): ActivationGrid[] =>
      (this.versions.get(value) ?? []).map(({ scales, zeros }, at) => {
        const [[scale], [zero]] = [read(scales), read(zeros)];
        return { scale, low: 0 - zero, high: 2 ** (widths.get(value)?.[at] ?? 0) - 1 - zero };
      });
    settle(draft, sites, {
      layers: new Map(
        [...this.layers].map(([{ name }, each]) => [
          name,
          { codes: read(each.codes), scales: read(each.scales), zeros: read(each.zeros) },
        ]),
      ),
      activations: new Map(
        [...sites.keys()].filter((x) => !dynamic.includes(x)).map((x) => [x, gridsOf(x)[0]]),
      ),
      floats: new Map([
        ...[...weights].filter(([name]) => this.floats.includes(name)),
        ...this.wholeBiases.map((name) => [name, read(name)] as const),
      ]),
    });
    if (dynamic.length === 0) return;

    let chosen = '';
    const builder = withSitesRounded(
      draft.graph,
      new Map([...sites].filter(([x]) => dynamic.includes(x))),
      (into, value) => {
        const declare = (name: Value, shape: number[]): Value => {
          into.graph.constants.set(name, floatTensor(weights.get(name) ?? [], shape));
          return name;
        };
        chosen ||= into.op('ArgMax', [addSelector(into, selector, value, declare)], {
          axis: 2,
          keepdims: 0,
        });
        return roundByChoice(
          into,
          value,
          into.op('Gather', [chosen, into.int(dynamic.indexOf(value))], { axis: 1 }),
          gridsOf(value),
        );
      },
    );
    builder.output(
      WIDTHS_OUTPUT,
      builder.op('Gather', [builder.constant(floatTensor(selector.candidates)), chosen]),
    );
    const { inputs, outputs } = builder.graph;
    outputs[outputs.length - 1].shape = [inputs[0].shape?.[0] ?? 'batch', dynamic.length];
    draft.grafted = builder.graph;
  }
}
