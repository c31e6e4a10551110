// A layer's float master weights: folded with frozen statistics (F), and rounded per channel (C), at every step.
import { stopGradient, straightThrough } from '../../../../graph/autodiff/custom';
import { floatTensor, type GraphBuilder } from '../../../../graph/builder';
import type { Feeds, Value, Weights } from '../../../../graph/types';
import { floatsOf, readFloats } from '../../../../graph/weights';
import type { Scheme } from '../../../../protocol/quantize';
import { productsOf, sourceIn } from '../../../model/layers';
import type { Draft } from '../../model/draft';
import type { PlannedLayer } from '../../model/types';
import { addWholeBias, ownBiasOf } from '../biases';
import { planesOf, type Coded } from '../grids';
import { addWeightCodes, axesOf, type CodedValues } from '../ranged';

/** Wf = m W and bf = m (b - mean) + beta, with m = alpha * `inverse`. `shift` is b - mean. */
export function addFold(
  builder: GraphBuilder,
  [weights, alpha, beta]: Value[],
  { inverse, shift }: Record<'inverse' | 'shift', Float32Array>,
): [weights: Value, bias: Value] {
  const factors = builder.op('Mul', [alpha, builder.constant(floatTensor(inverse))]);
  return [
    builder.op('Mul', [weights, builder.op('Reshape', [factors, builder.ints([-1, 1])])]),
    builder.op('Add', [builder.op('Mul', [factors, builder.constant(floatTensor(shift))]), beta]),
  ];
}

/** Over each channel's extremes, which the gradient takes for constants. */
export function addChannelGrid(
  builder: GraphBuilder,
  planes: Value,
  settings: Scheme,
): CodedValues {
  const fixed = stopGradient(builder, planes);
  const [low, high] = ['Min', 'Max'].map((end) =>
    builder.op(`Reduce${end}`, [fixed, builder.ints(axesOf(settings.granularity))]),
  );
  const coded = addWeightCodes(builder, fixed, low, high, settings);
  return { ...coded, values: straightThrough(builder, coded.values, planes) };
}

export class Master {
  /** What is trained, as it starts. */
  readonly start: Weights = new Map();
  private readonly frozen?: Record<'inverse' | 'shift', Float32Array>;
  /** Where the graph has a bias of the layer's own. */
  readonly bias?: Value;
  private coded?: CodedValues;

  constructor(
    readonly layer: PlannedLayer,
    private readonly draft: Draft,
  ) {
    const { model } = draft;
    const [use] = layer.uses;
    this.bias = ownBiasOf(draft.graph, layer);
    const fold = model.folds.get(layer.name);
    const norm =
      fold &&
      model.unfolded?.nodes.find(
        ({ op, outputs }) => op === 'BatchNormalization' && outputs[0] === use.output,
      );
    const original =
      norm && model.unfolded?.nodes.find(({ outputs }) => outputs[0] === norm.inputs[0]);
    const read = (name = ''): Float32Array | undefined => {
      const tensor = model.checkpoint.byName.get(name);
      return tensor && readFloats(tensor);
    };
    const [raw, alpha, beta, mean, variance] = [layer.name, ...(norm?.inputs.slice(1) ?? [])].map(
      read,
    );
    if (fold && raw && alpha && beta && mean && variance) {
      const bias = read(original?.inputs[2]);
      this.frozen = {
        inverse: variance.map((value) => 1 / Math.sqrt(value + fold.epsilon)),
        shift: mean.map((value, at) => (bias?.[at] ?? 0) - value),
      };
      this.start
        .set(this.named('weights'), raw)
        .set(this.named('alpha'), alpha)
        .set(this.named('bias'), beta);
      return;
    }
    this.start.set(this.named('weights'), floatsOf(sourceIn(model, layer.name)));
    if (this.bias) this.start.set(this.named('bias'), floatsOf(sourceIn(model, this.bias)));
  }

  /** Also computes the bias, in the whole steps that the file stores it in. */
  addTo(builder: GraphBuilder): Value {
    const { layer, frozen } = this;
    const vector = (role: string): Value => builder.weight(this.named(role), [layer.channels]);
    const raw = builder.weight(this.named('weights'), planesOf(layer));
    const [weights, bias] = frozen
      ? addFold(builder, [raw, vector('alpha'), vector('bias')], frozen)
      : [raw, this.bias && vector('bias')];
    this.coded = addChannelGrid(builder, weights, layer.settings);
    if (bias && this.bias) {
      const input = this.draft.inputs.get(productsOf(layer)[0].output)?.scale ?? 1;
      addWholeBias(builder, this.bias, bias, [this.coded.scales, builder.float(input)]);
    }
    return this.coded.values;
  }

  /** The values that `resultIn` reads. */
  get results(): Value[] {
    const { codes = '', scales = '', zeros = '' } = this.coded ?? {};
    return [codes, scales, zeros, ...(this.bias ? [this.bias] : [])];
  }

  resultIn(found: Feeds): { coded: Coded; floats: Weights } {
    const [codes, scales, zeros, bias] = this.results.map(
      (name) => found[name].data as Float32Array,
    );
    return {
      coded: { codes, scales, zeros },
      floats: new Map(this.bias ? [[this.bias, bias]] : []),
    };
  }

  private named(role: string): Value {
    return `${this.layer.name}~${role}`;
  }
}
