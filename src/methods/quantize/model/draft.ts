// A model in the course of being quantized: what the methods have decided so far, and ways to try it.
import type { ManifestEntry } from '../../../checkpoint/manifest';
import type { TensorSource } from '../../../checkpoint/types';
import { alongAxis, type BlockValues } from '../../../compute/blocks';
import { mapConcurrently, runOn, type Context } from '../../../compute/context';
import { intOf } from '../../../graph/attributes';
import { Stepper, type Realize } from '../../../graph/stepper';
import type { Feeds, Graph, Value, Weights } from '../../../graph/types';
import { upgradeObstacle, upgradeOpset } from '../../../graph/upgrade';
import { floatsOf } from '../../../graph/weights';
import type { Chart } from '../../../protocol/charts';
import { sourceIn } from '../../model/layers';
import { sourceOf } from '../../model/layout';
import type { Layer, Model, Use } from '../../model/types';
import { inStoredOrder, type Matrix } from '../grid/bands';
import { dequantize, fitGrid, fitGridTask, type Grid } from '../grid/grid';
import { factorsName, rewrite, simulateRounding, type Additions } from './rewrite';
import type { PlannedLayer } from './types';

export interface Example {
  /** A batch of one, so that no padding gets into any statistic. */
  feeds: Feeds;
  /** Lets a person recognise it. */
  label: string;
}

export function matrixIn(model: Model, { name, outer, channels, inner }: Layer): Matrix {
  return { source: sourceIn(model, name), outer, channels, inner };
}

const OPSET_WITH_ROUND = 11;

/** A graph that cannot be converted is refused quantized activations when it is planned. */
function ableToRound(graph: Graph): Graph {
  return upgradeObstacle(graph, OPSET_WITH_ROUND) ? graph : upgradeOpset(graph, OPSET_WITH_ROUND);
}

export class Draft implements Additions {
  readonly inputs: Additions['inputs'] = new Map();
  readonly shared: Additions['shared'] = new Map();
  readonly outputs: Additions['outputs'] = new Map();
  readonly corrections: Additions['corrections'] = [];
  /** By layer. One without a grid is rounded plainly, as it is written. */
  readonly grids = new Map<Value, Grid>();
  /** By layer, for one that is stored as signs: what each of its grid's codes stands for. */
  readonly levels = new Map<Value, Float32Array>();
  /** Weights and biases that no longer have the model's values. */
  readonly changed = new Map<Value, TensorSource>();
  /** By layer: what the output records of it besides its codes. */
  readonly records = new Map<Value, Partial<ManifestEntry>>();
  readonly charts: Chart[] = [];
  readonly layerCharts = new Map<Value, Chart[]>();
  readonly notes: string[] = [];
  readonly warnings: string[] = [];
  /** The float graph with nodes of a method's own, which is then the one that is run and written. */
  grafted?: Graph;

  /** `layers` are all that are quantized, in the order they run. A method may thin out `examples`. */
  constructor(
    readonly model: Model,
    readonly layers: PlannedLayer[],
    public examples: Example[],
    readonly seed: number,
    readonly context: Context,
  ) {}

  /** The float graph. */
  get graph(): Graph {
    if (!this.model.prepared) throw new Error('This plan has no graph.');
    return this.grafted ?? this.model.prepared.graph;
  }

  sourceOf(name: Value): TensorSource {
    return this.changed.get(name) ?? sourceIn(this.model, name);
  }

  /** The weights that the layer's grid has to hold. */
  matrixOf(layer: Layer): Matrix {
    return { ...matrixIn(this.model, layer), source: this.sourceOf(layer.name) };
  }

  biasOf({ bias }: Use): Float32Array | undefined {
    return bias === undefined ? undefined : floatsOf(this.sourceOf(bias));
  }

  setBias(bias: Value, values: Float32Array): void {
    this.changed.set(bias, sourceOf(values, bias));
  }

  /**
   * Divides each input channel of a layer with one use by its scale, and multiplies the weights that
   * read it by the same. Returns the factors for its input quantizer.
   */
  moveScalesIntoWeights(layer: Layer, scales: Float32Array): Float32Array {
    const { name, shape, axis, channels, inner, uses } = layer;
    const groups = intOf(uses[0].node, 'group') ?? 1;
    const byInput: BlockValues =
      axis === 0
        ? {
            values: scales,
            columns: inner,
            blockRows: channels / groups,
            blockColumns: inner / shape[1],
          }
        : alongAxis(shape, 0, scales);
    const source = this.sourceOf(name);
    this.changed.set(name, { ...source, factors: [...(source.factors ?? []), byInput] });
    this.record(layer, { inputFactors: { tensor: factorsName(uses[0].node.inputs[1]), groups } });
    return scales.map((scale) => 1 / scale);
  }

  record({ name }: Layer, facts: Partial<ManifestEntry>): void {
    this.records.set(name, { ...this.records.get(name), ...facts });
  }

  /** Fits a plain grid to each of these layers that has none yet. */
  async settle(layers = this.layers): Promise<void> {
    const open = layers.filter(({ name }) => !this.grids.has(name));
    const grids = await mapConcurrently(this.context, open, (layer, inner) =>
      runOn(inner, fitGridTask, { matrix: this.matrixOf(layer), scheme: layer.settings }),
    );
    open.forEach(({ name }, index) => this.grids.set(name, grids[index]));
  }

  /** What the layer's weights stand for as things are, in the order of the tensor. */
  dequantized(layer: PlannedLayer): Float32Array {
    const matrix = this.matrixOf(layer);
    const grid = this.grids.get(layer.name) ?? fitGrid(matrix, layer.settings);
    const levels = this.levels.get(layer.name);
    const rows =
      levels && grid.codes
        ? new Float32Array(grid.codes).map((code) => levels[code])
        : dequantize(matrix, grid);
    return inStoredOrder(rows, layer);
  }

  /** As the float model has them, or as they stand in the draft. */
  weights(which: 'float' | 'quantized', names: Iterable<Value>): Weights {
    const layers = new Map(this.layers.map((layer) => [layer.name, layer]));
    const valuesOf = (name: Value): Float32Array => {
      if (which === 'float') return floatsOf(sourceIn(this.model, name));
      const layer = layers.get(name);
      return layer ? this.dequantized(layer) : floatsOf(this.sourceOf(name));
    };
    return new Map([...names].map((name) => [name, valuesOf(name)]));
  }

  /** Runs the float model on the examples, or the draft as it is whenever the stepper is used. */
  stepper(
    which: 'float' | 'quantized',
    graph = this.graph,
    batches = this.examples.map(({ feeds }) => feeds),
  ): Stepper {
    const realize: Realize = (piece) => ({
      graph:
        which === 'float' ? piece : rewrite(ableToRound(piece), this, { round: simulateRounding }),
      weights: this.weights(which, piece.weights.keys()),
    });
    const stepper = new Stepper(graph, batches, realize, this.context);
    // A correction needs its module's input at hand when the module's last node runs.
    if (which === 'quantized') stepper.keep(this.corrections.map(({ input }) => input));
    return stepper;
  }
}
