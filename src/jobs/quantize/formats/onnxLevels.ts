// Weights of 1 or 2 bits, which ONNX has no type for: packed into bytes, and unpacked by two lookups.
import { elementCount } from '../../../compute/dtypes';
import { floatTensor, type GraphBuilder } from '../../../graph/builder';
import { ELEMENT_TYPES } from '../../../graph/elementTypes';
import type { Value } from '../../../graph/types';
import type { StoredLayer } from './onnxNodes';

/** For each byte, its fields from the lowest bits up. All layers of a width share it. */
function fieldsTable({ graph }: GraphBuilder, bits: number): Value {
  const [name, each] = [`fields_of_${bits}_bits`, 8 / bits];
  const data = new Uint8Array(256 * each).map(
    (_, at) => (Math.floor(at / each) >> ((at % each) * bits)) % 2 ** bits,
  );
  graph.constants.set(name, { type: 'uint8', shape: [256, each], data });
  return name;
}

/** Makes the float weights under their own name. A runtime does this once, as it loads the file. */
export function unpackLevels(
  builder: GraphBuilder,
  { name, shape, settings, storage }: StoredLayer,
  levels: Float32Array,
): void {
  const lookUp = (table: Value, codes: Value): Value =>
    builder.op('Gather', [table, builder.op('Cast', [codes], { to: ELEMENT_TYPES.int32.code })]);
  const values = lookUp(
    builder.constant(floatTensor(levels)),
    lookUp(fieldsTable(builder, settings.bits), storage.codes.name),
  );
  const all = builder.op('Reshape', [values, builder.ints([-1])]);
  const used = builder.op('Slice', [all, builder.ints([0]), builder.ints([elementCount(shape)])]);
  builder.graph.nodes.push({
    op: 'Reshape',
    inputs: [used, builder.ints(shape)],
    outputs: [name],
    attributes: {},
  });
}
