// ONNX outputs: QDQ, dynamic int8, MatMulNBits, or the rounded weights as floats.
import { join } from 'node:path';
import { storedBytes } from '../../../checkpoint/layout';
import { ONNX_FILE } from '../../../checkpoint/locate';
import { ONNX_DTYPES } from '../../../checkpoint/onnx/skeleton';
import type { Dtype } from '../../../compute/dtypes';
import { sum } from '../../../compute/numbers';
import { GraphBuilder } from '../../../graph/builder';
import { layOutGraph } from '../../../graph/export';
import { serializeGraph } from '../../../graph/serialize';
import type { Graph, Node, Value } from '../../../graph/types';
import { upgradeObstacle, upgradeOpset } from '../../../graph/upgrade';
import { withoutUnused } from '../../../graph/wiring';
import { sourceIn } from '../../../methods/model/layers';
import type { Model } from '../../../methods/model/types';
import type { Part } from '../../../methods/quantize/grid/store';
import type { Draft } from '../../../methods/quantize/model/draft';
import { rewrite, simulateRounding } from '../../../methods/quantize/model/rewrite';
import type { PlannedLayer } from '../../../methods/quantize/model/types';
import { InputError } from '../../../protocol/errors';
import { formatList } from '../../../protocol/format';
import type { OutputFormat } from '../../../protocol/quantize';
import { unpackLevels } from './onnxLevels';
import {
  dequantizeWeights,
  lookUp,
  multiplyByBlocks,
  multiplyInIntegers,
  quantizeActivation,
  withIntegerBias,
  type StoredLayer,
} from './onnxNodes';
import {
  BLOCKED_OPSET,
  fitToOnnx,
  PER_AXIS_OPSET,
  runsInIntegers,
  storageOf,
  type OnnxTarget,
} from './onnxStorage';
import { floatPart } from './safetensors';
import type { Carried, Writer } from './types';

/** What reading a file puts among its metadata. The output has its own. */
const DESCRIBED = ['producer', 'opset'];

/** At most what a layer adds to the graph and the manifest, besides so many mentions of its name. */
const LAYER_BYTES = { fixed: 190, mentions: 8, integer: 420, activation: 520 };

const graphSizes = new WeakMap<Graph, number>();

function graphBytes(graph: Graph): number {
  const bytes = graphSizes.get(graph) ?? serializeGraph(graph, () => undefined).length;
  graphSizes.set(graph, bytes);
  return bytes;
}

function opsetFor(layers: StoredLayer[], { format, staticActivations }: OnnxTarget): number {
  const needs = layers.map(({ storage: { form, width }, settings }) =>
    form !== 'operator'
      ? Number(form === 'levels') * PER_AXIS_OPSET
      : width === 4 || settings.granularity === 'group'
        ? BLOCKED_OPSET
        : PER_AXIS_OPSET,
  );
  return Math.max(staticActivations || format === 'dynamic' ? PER_AXIS_OPSET : 0, ...needs);
}

function quantizedGraph(draft: Draft, target: OnnxTarget, roundsInputs: boolean): Graph {
  const layers = draft.layers.map((layer): StoredLayer => ({
    ...layer,
    storage: storageOf(layer, target),
  }));
  const upgraded = upgradeOpset(draft.graph, opsetFor(layers, target));
  if (upgraded !== draft.graph && draft.model.checkpoint.format === 'onnx')
    draft.notes.push(
      `The graph was converted from opset ${draft.graph.opset} to ${upgraded.opset}.`,
    );
  const uses = new Map(
    layers.flatMap((layer) => layer.uses.map((use) => [use.output, { layer, use }] as const)),
  );
  const dynamicInputs = new Map<Value, Value[]>();
  const overflowing: string[] = [];

  function emit(builder: GraphBuilder, node: Node, original: Node): void {
    const found = uses.get(original.outputs[0]);
    if (!found) return void builder.graph.nodes.push(node);
    const { layer, use } = found;
    const { form } = layer.storage;
    if (node.op === 'Gather')
      return form === 'operator' || form === 'levels'
        ? void builder.graph.nodes.push(node)
        : lookUp(builder, node, layer);
    if (form === 'MatMulNBits') return multiplyByBlocks(builder, node, layer, roundsInputs);
    if (runsInIntegers(layer, target)) {
      const input =
        dynamicInputs.get(node.inputs[0]) ??
        builder.opWithOutputs('DynamicQuantizeLinear', [node.inputs[0]], 3);
      dynamicInputs.set(node.inputs[0], input);
      return multiplyInIntegers(builder, node, layer, input);
    }
    const [input, grid, bias] = [
      draft.inputs.get(use.output),
      draft.grids.get(layer.name),
      node.inputs[2] ? draft.biasOf(use) : undefined,
    ];
    const isInteger =
      input &&
      !input.negative &&
      !input.perExample &&
      form === 'operator' &&
      layer.settings.granularity !== 'group';
    if (!isInteger || !grid || !bias || bias.length !== layer.channels)
      return void builder.graph.nodes.push(node);
    const perChannel = layer.settings.granularity === 'channel';
    const steps = new Float32Array(perChannel ? layer.channels : 1).map(
      (_, channel) => input.scale * grid.scales[channel % grid.scales.length],
    );
    if (!withIntegerBias(builder, node, layer.shape.length, bias, steps))
      overflowing.push(layer.module);
  }

  // Between two QDQ pairs, the runtime would quantize unpacked levels once more.
  const round = draft.levels.size > 0 ? simulateRounding : quantizeActivation;
  const builder = new GraphBuilder(rewrite(upgraded, draft, { round, node: emit }));
  const body = builder.graph.nodes.splice(0);
  for (const layer of layers) {
    builder.graph.weights.delete(layer.name);
    const levels = draft.levels.get(layer.name);
    if (levels) {
      unpackLevels(builder, layer, levels);
      draft.record(layer, {
        packed: { levels: [...levels], shape: layer.shape, axis: layer.axis },
      });
    } else dequantizeWeights(builder, layer);
    draft.record(layer, { transposed: layer.storage.turned || undefined });
  }
  if (overflowing.length > 0)
    draft.notes.push(
      `A bias in int32 would overflow, so these layers add theirs in float, which is slower: ${formatList(overflowing)}.`,
    );
  return withoutUnused({ ...builder.graph, nodes: [...builder.graph.nodes, ...body] });
}

/** The graph computes with float32 weights, so those that are stored narrower are cast where they are read. */
function withCasts(graph: Graph, dtypes: Map<Value, Dtype>): Graph {
  const builder = new GraphBuilder(graph);
  const body = builder.graph.nodes.splice(0);
  const widened = new Map<Value, Value>();
  const widen = (value: Value): Value => {
    if ((dtypes.get(value) ?? 'F32') === 'F32') return value;
    if (!widened.has(value))
      widened.set(value, builder.op('Cast', [value], { to: ONNX_DTYPES.indexOf('F32') }));
    return widened.get(value) ?? value;
  };
  const nodes = body.map((node) =>
    node.op === 'Cast' ? node : { ...node, inputs: node.inputs.map(widen) },
  );
  return { ...builder.graph, nodes: [...builder.graph.nodes, ...nodes] };
}

export function onnxWriter(
  model: Model,
  graph: Graph,
  format: OutputFormat,
  activationBits: number | undefined,
  notes: string[],
): Writer {
  const { checkpoint } = model;
  const reach =
    [BLOCKED_OPSET, PER_AXIS_OPSET].find((opset) => !upgradeObstacle(graph, opset)) ?? graph.opset;
  const target: OnnxTarget = {
    format,
    reach,
    staticActivations: format === 'qdq' && activationBits !== undefined,
  };
  if (reach < PER_AXIS_OPSET && (target.staticActivations || format === 'dynamic')) {
    const problem = `Quantized activations need opset ${PER_AXIS_OPSET}, and its ${upgradeObstacle(graph, PER_AXIS_OPSET)} cannot be converted from opset ${graph.opset}.`;
    throw new InputError(
      checkpoint.path,
      problem,
      'Export it with a newer opset, or quantize the weights alone.',
    );
  }
  if (reach < BLOCKED_OPSET && format !== 'float')
    notes.push(
      `Its ${upgradeObstacle(graph, BLOCKED_OPSET)} cannot be converted to opset ${BLOCKED_OPSET}, so only MatMulNBits can store codes in under 8 bits.`,
    );

  function partsOf(layer: PlannedLayer): Part[] {
    if (format === 'float') return [floatPart(checkpoint, layer)];
    const { codes, scales, zeros } = storageOf(layer, target);
    return [codes, scales, zeros].filter((part) => part !== undefined);
  }

  /** A weight that stays float keeps its type, unless its values were changed. */
  function carried(
    { weights }: Graph,
    layers: PlannedLayer[],
    sourceOf: Draft['sourceOf'],
  ): Carried[] {
    const rounded = new Set(layers.map(({ name }) => name));
    return [...weights].flatMap(([name, shape]) => {
      if (rounded.has(name)) return [];
      const source = sourceOf(name);
      return {
        name,
        shape,
        source,
        dtype:
          !source.factors && ['F16', 'BF16', 'F64'].includes(source.dtype) ? source.dtype : 'F32',
      };
    });
  }

  return {
    partsOf,

    fit(layer, settings, adjust) {
      if (format !== 'float') fitToOnnx(layer, settings, target, adjust);
      const rewritesNodes =
        target.staticActivations || format === 'dynamic' || format === 'matmul_nbits';
      if (rewritesNodes && layer.readElsewhere && layer.kind !== 'embedding')
        adjust({}, 'dequantized for a float product, since a node applies it in an unusual way');
      const taken = ['quantized', 'scale', 'zero_point']
        .map((suffix) => `${layer.name}_${suffix}`)
        .find((name) => checkpoint.byName.has(name));
      if (taken) adjust(null, `kept, since the model already has a tensor "${taken}"`);
    },

    otherBytes(layers) {
      const others = carried(graph, layers, (name) => sourceIn(model, name));
      const added = layers.map((layer) => {
        const perUse = target.staticActivations
          ? LAYER_BYTES.activation + 5 * layer.channels
          : runsInIntegers(layer, target) || layer.kind === 'embedding'
            ? LAYER_BYTES.integer
            : 0;
        const fold = model.folds.get(layer.name);
        return (
          LAYER_BYTES.fixed +
          LAYER_BYTES.mentions * layer.name.length +
          perUse * layer.uses.length +
          (fold ? JSON.stringify(fold).length : 0)
        );
      });
      return (
        graphBytes(graph) +
        sum(
          others.map(
            (tensor) =>
              storedBytes(tensor) + (tensor.dtype === 'F32' ? 0 : 60 + tensor.name.length),
          ),
        ) +
        sum(added)
      );
    },

    layOut({ path, isFolder, metadata }, draft) {
      const result =
        format === 'float'
          ? draft.graph
          : quantizedGraph(draft, target, activationBits !== undefined);
      const others = carried(result, draft.layers, (name) => draft.sourceOf(name));
      const tensors = [...others, ...draft.layers.flatMap(partsOf)];
      const floats = new Map(
        tensors.flatMap(({ name, dtype }) =>
          result.weights.has(name) ? [[name, dtype] as const] : [],
        ),
      );
      const inherited = [...checkpoint.metadata].filter(
        ([key]) => checkpoint.format === 'onnx' && !DESCRIBED.includes(key),
      );
      const file = isFolder ? join(path, ONNX_FILE) : path;
      return {
        carried: others,
        sinks: layOutGraph(
          file,
          withCasts(result, floats),
          tensors,
          new Map([...inherited, ...metadata()]),
        ),
      };
    },
  };
}
