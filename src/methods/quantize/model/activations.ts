// Decides which activations are quantized, and calibrates them on the float model.
import type { Node, Value } from '../../../graph/types';
import { Wiring } from '../../../graph/wiring';
import { InputError } from '../../../protocol/errors';
import { ProgressMeter } from '../../../protocol/progress';
import { productsOf } from '../../model/layers';
import type { Draft } from './draft';
import { activationWidths } from './edges';
import { Observer, type Calibration } from './observer';
import type { PlannedLayer } from './types';

/** A quantizer whose range starts at 0 does their work, so the runtime drops them. */
const CLAMPS = ['Relu', 'Clip'];
/** The runtime has integer forms of these, for when their inputs and their output are quantized. */
const CARRIERS = ['Add', 'MaxPool', 'GlobalAveragePool', 'AveragePool', 'Concat'];

/**
 * The runtime convolves in integers only if the result is quantized too. So at 8 bits convolutions
 * also hand on quantized values, as do the sums and poolings between them.
 */
export function valuesBetweenConvolutions(
  draft: Pick<Draft, 'graph' | 'model'>,
  layers: PlannedLayer[],
): Map<Value, Node[]> {
  const wiring = new Wiring(draft.graph);
  const convolutions = new Set(
    layers.flatMap(productsOf).flatMap(({ node }) => (node.op === 'Conv' ? node : [])),
  );
  const ours = new Set(layers.flatMap(productsOf).map(({ node }) => node));
  // The runtime would quantize a float layer by itself if it stood between two quantizers.
  const others = new Set(
    draft.model.layers.flatMap(productsOf).flatMap(({ node }) => (ours.has(node) ? [] : node)),
  );
  const values = new Map<Value, Node[]>();
  for (const node of draft.graph.nodes) {
    const carries = CARRIERS.includes(node.op) && node.inputs.every((input) => values.has(input));
    if (!convolutions.has(node) && !carries) continue;
    const next = wiring.onlyReaderOf(node.outputs[0]);
    const [value] = (next && CLAMPS.includes(next.op) ? next : node).outputs;
    const readers = wiring.readersOf(value);
    if (!wiring.isOutput(value) && !readers.some((reader) => others.has(reader)))
      values.set(value, readers);
  }
  return values;
}

/** Gives the input of each of these layers one grid for all its values. */
export async function calibrateActivations(
  draft: Draft,
  layers: PlannedLayer[],
  calibration: Calibration & { edge_bits?: number },
): Promise<void> {
  const uses = layers.flatMap(productsOf);
  const between =
    calibration.activation_bits === 8
      ? valuesBetweenConvolutions(draft, layers)
      : new Map<Value, Node[]>();
  const observers = new Map(
    [...uses.map(({ input }) => input), ...between.keys()].map((value) => [value, new Observer()]),
  );
  const passes = Observer.needsSecondPass(calibration)
    ? (['firstPass', 'secondPass'] as const)
    : (['firstPass'] as const);
  const meter = new ProgressMeter(
    'Calibrating',
    passes.length * draft.examples.length,
    draft.context.onProgress,
  );
  for (const pass of passes) {
    await draft.stepper('float').peek([...observers.keys()], (values) => {
      for (const [value, observer] of observers) observer[pass](values[value].data as Float32Array);
      meter.advance(1);
    });
    const broken = [...observers].find(([, { range }]) => !range.every(Number.isFinite));
    if (broken) {
      const layer = layers.find((candidate) =>
        candidate.uses.some(({ input }) => input === broken[0]),
      );
      const where = layer ? `The input of ${layer.module}` : `The value "${broken[0]}"`;
      throw new InputError(
        draft.model.checkpoint.path,
        `${where} is NaN or infinite on the calibration data.`,
        'Check the data and the float model, or keep that layer.',
      );
    }
  }
  const { activation_bits: bits, edge_bits: edgeBits } = calibration;
  const widthOf = activationWidths(draft.model, draft.graph, { bits, edgeBits });
  for (const [value, observer] of observers) {
    const grid = observer.gridFor({ ...calibration, activation_bits: widthOf(value) });
    for (const { input, output } of uses) if (input === value) draft.inputs.set(output, grid);
    const readers = between.get(value);
    if (readers)
      draft.shared.set(value, { grid, readers: new Set(readers.map(({ outputs }) => outputs[0])) });
  }
}
