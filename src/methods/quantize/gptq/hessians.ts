// XᵀX of what a layer reads: the Hessian of its squared output error, up to a factor.
import { GramAccumulator, matrixOf, toFloat32, type Matrix } from '../../../compute/linalg';
import { clamp } from '../../../compute/numbers';
import { intOf } from '../../../graph/attributes';
import { movementOf, Patches } from '../../../graph/patches';
import type { Stepper, Visit } from '../../../graph/stepper';
import { InputError } from '../../../protocol/errors';
import { productsOf } from '../../model/layers';
import { widthOf } from '../../model/layout';
import type { Layer, Use } from '../../model/types';
import type { Draft } from '../model/draft';
import type { ActivationGrid } from '../model/types';

/** Neighbouring patches are much alike, so more than this add time and little else. */
const MOST_PATCHES = { atLeast: 16_384, perColumn: 8 };

export interface Hessians {
  /** One for each group of a convolution's filters; otherwise just one. */
  groups: Matrix<Float32Array>[];
  /** The rows of X. */
  rows: number;
}

export function groupsOf({ node }: Use): number {
  return intOf(node, 'group') ?? 1;
}

/** Equal for layers that have the same Hessians. */
export function inputKey({ inputs }: Draft, layer: Layer): string {
  return JSON.stringify(
    productsOf(layer).map(({ node, input, output }) => [
      input,
      inputs.get(output),
      node.op === 'Conv' && [layer.shape.slice(1), movementOf(node)],
    ]),
  );
}

/** Adding it to a float32 rounds that to a whole number, ties to even, as the runtime does. */
const ROUNDER = 1.5 * 2 ** 23;

function rounded(values: Float32Array, { scale, low, high }: ActivationGrid): Float32Array {
  return values.map((value) => {
    const steps = clamp(Math.fround(value / scale), low, high);
    return (Math.fround(steps + ROUNDER) - ROUNDER) * scale;
  });
}

function isFinite(values: Float32Array): boolean {
  for (let at = 0; at < values.length; at++) if (values[at] - values[at] !== 0) return false;
  return true;
}

/** Moves the stepper on to the layer's first product. `uses` are its products as they run. */
export async function gatherHessians(
  draft: Draft,
  stepper: Stepper,
  layer: Layer,
  uses: Use[],
  onExample: () => void,
): Promise<Hessians> {
  const { context, examples } = draft;
  const width = widthOf(layer);
  const sums = Array.from(
    { length: groupsOf(uses[0]) },
    () => new GramAccumulator(width, { precision: 'float32' }),
  );
  const mostPatches = Math.ceil(
    Math.max(MOST_PATCHES.atLeast, MOST_PATCHES.perColumn * width) / examples.length,
  );
  const visit: Visit = async (values, example) => {
    for (const { node, input, output } of uses) {
      const { shape, data } = values[input] as { shape: number[]; data: Float32Array };
      if (!isFinite(data))
        throw new InputError(
          draft.model.checkpoint.path,
          `The input of ${layer.module} is NaN or infinite on ${examples[example].label}.`,
          'Check the data and the float model, or keep that layer.',
        );
      const quantizer = draft.inputs.get(output);
      const read = quantizer ? rounded(data, quantizer) : data;
      const patches =
        node.op === 'Conv'
          ? new Patches(node, layer.shape, shape, mostPatches, example)
          : undefined;
      for (const [group, sum] of sums.entries())
        await sum.add(
          context,
          patches?.of(read, group) ?? matrixOf(read.length / width, width, read),
        );
    }
    onExample();
  };
  const inputs = [...new Set(uses.map(({ input }) => input))];
  if (inputs.length === 1) await stepper.advance(inputs, visit);
  else {
    // Later uses may depend on the first, which has to run again once it has its codes.
    await stepper.advance(inputs.slice(0, 1));
    await stepper.peek(inputs, visit);
  }

  const hessians: Hessians = { groups: [], rows: 0 };
  for (const sum of sums) {
    const { gram, count } = await sum.sums(context);
    hessians.groups.push(toFloat32(gram));
    hessians.rows = count;
  }
  return hessians;
}
