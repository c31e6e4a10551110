// Runs a checkpoint of a family we do not build on the graph of an ONNX export.
import type { Checkpoint, Tensor } from '../checkpoint/types';
import { isFloat } from '../compute/dtypes';
import { InputError } from '../protocol/errors';
import { Matcher, type Binding } from './binding/match';
import { fits } from './binding/probes';
import { slotsOf, type Slot } from './binding/slots';
import { floatTensor, GraphBuilder } from './builder';
import { importOnnx, readPorts } from './importOnnx';
import type { Graph, Value } from './types';
import { readFloats } from './weights';
import { withoutUnused } from './wiring';

const MOST_NAMED = 3;
const EXPORT_AGAIN =
  'Export this model again, unquantized and without optimising: in torch.onnx.export, dynamo=False and do_constant_folding=False.';

/**
 * The export's graph with `checkpoint`'s tensors, under their own names, as its weights. `others`
 * are relatives that the export may have been made from; their values settle what names cannot.
 */
export function bindExport(
  exported: Checkpoint,
  checkpoint: Checkpoint,
  ...others: Checkpoint[]
): Graph {
  if (exported.format !== 'onnx')
    throw new InputError(
      exported.path,
      'It is not an ONNX file, so it has no graph.',
      'Name an ONNX export of the model.',
    );
  const refuse = (problem: string): InputError =>
    new InputError(
      exported.path,
      `Its graph cannot run ${checkpoint.label}. ${problem}`,
      EXPORT_AGAIN,
    );
  for (const { label, quantization } of [exported, checkpoint]) {
    if (quantization) throw refuse(`${label} is quantized: ${quantization}.`);
  }

  const first = importOnnx(exported);
  // A VAE's decoder need not give the first output.
  const graph = readPorts(exported).drawsNoise ? importOnnx(exported, Infinity) : first;
  const slots = slotsOf(graph, exported);
  const matcher = new Matcher(checkpoint, others);
  const bindings = matcher.match(slots);
  const used = new Set([...bindings.values()].map(({ tensor }) => tensor));
  const unused = matcher.tensors.filter((tensor) => !used.has(tensor));

  const statistics = unused.filter(({ name }) => name.endsWith('.running_var'));
  if (statistics.length > 0 && !graph.nodes.some(({ op }) => op === 'BatchNormalization')) {
    throw refuse(
      `BatchNorm is folded into its other weights, leaving no place for ${listed(statistics.map(({ name }) => `"${name}"`))}.`,
    );
  }
  const inSlots = new Set(slots.map(({ stored }) => stored));
  const nested = exported.tensors.filter(
    (tensor) =>
      isFloat(tensor.dtype) &&
      tensor.count > 1 &&
      !inSlots.has(tensor) &&
      !graph.constants.has(tensor.name) &&
      unused.some(({ count }) => count === tensor.count),
  );
  if (nested.length > 0)
    throw refuse(`It keeps ${listed(nested.map(({ name }) => `"${name}"`))} inside a subgraph.`);
  const unbound = slots.filter((slot) => !bindings.has(slot) && !isFixed(slot, unused));
  if (unbound.length > 0)
    throw refuse(
      `No tensor fits ${listed(unbound.map((slot) => describe(slot, matcher.namesakes(slot))))}.`,
    );
  if (bindings.size === 0) throw refuse('The two have no weight in common.');
  return rewired(graph, slots, bindings, checkpoint);
}

/** Whether a slot holds a table that no training changes, such as a mask or rotary frequencies. */
function isFixed({ stored, path, computed, reader }: Slot, unused: Tensor[]): boolean {
  const isParameter = computed
    ? reader === 'Conv' || (stored.shape.length === 2 && /^(MatMul|Gemm)$/.test(reader ?? ''))
    : /(^|[._])(weight|bias|gamma|beta|running_\w+|token|embeddings?)$/.test(path);
  // An unused tensor of this size, or a table of this width, may have been folded into it.
  const mayBeSource = ({ count, shape }: Tensor): boolean =>
    count === stored.count || (shape.length > 1 && shape.at(-1) === stored.shape.at(-1));
  return !isParameter && (stored.shape.length === 0 || !unused.some(mayBeSource));
}

function describe({ stored, path }: Slot, namesakes: Tensor[]): string {
  const slot = `"${path}" [${stored.shape.join(', ')}]`;
  if (namesakes.length === 0) return slot;
  if (namesakes.length > 1) return `${slot} (${namesakes.length} tensors have that name)`;
  const [tensor] = namesakes;
  const rightShape = fits(stored, tensor, false) || fits(stored, tensor, true);
  return `${slot} ("${tensor.name}" ${rightShape ? 'has other values' : `is [${tensor.shape.join(', ')}]`})`;
}

function listed(names: string[]): string {
  const more = names.length > MOST_NAMED ? ` and ${names.length - MOST_NAMED} more` : '';
  return names.slice(0, MOST_NAMED).join(', ') + more;
}

function rewired(
  graph: Graph,
  slots: Slot[],
  bindings: Map<Slot, Binding>,
  { byName }: Checkpoint,
): Graph {
  const builder = new GraphBuilder({ ...graph, weights: new Map() });
  const result = builder.graph;
  // The nodes that reshape weights have to come before the export's own.
  const body = result.nodes.splice(0);
  const replacements = new Map<Value, Value>();
  for (const slot of slots) {
    const { value, stored, copy, cast } = slot;
    const binding = bindings.get(slot);
    const { tensor, transposed } = binding ?? {};
    let source = tensor
      ? builder.weight(tensor.name, tensor.shape)
      : builder.constant(floatTensor(readFloats(stored), stored.shape));
    if (transposed) source = builder.op('Transpose', [source], { perm: [1, 0] });
    else if (tensor && tensor.shape.join() !== stored.shape.join())
      source = builder.op('Reshape', [source, builder.ints(stored.shape)]);
    if (copy && cast) source = builder.op('Cast', [source], cast.attributes);
    result.constants.delete(value);
    replacements.set(value, source);
    // A subgraph reads outer values by their old names.
    if (!byName.has(value))
      result.nodes.push({ op: 'Identity', inputs: [source], outputs: [value], attributes: {} });
  }
  const copies = new Set(slots.map(({ copy }) => copy));
  for (const node of body) {
    if (!copies.has(node))
      result.nodes.push({
        ...node,
        inputs: node.inputs.map((input) => replacements.get(input) ?? input),
      });
  }
  return withoutUnused(result);
}
