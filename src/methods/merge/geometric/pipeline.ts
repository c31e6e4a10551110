// What the geometric methods share: a pass for the Gram matrix of the inputs, coefficients that
// follow from that matrix alone, and a weighted sum.
import { floatsAt } from '../../../compute/memory';
import { sum } from '../../../compute/numbers';
import type { Findings } from '../../../protocol/merge';
import { defineMerge, type MergeMethod, type TensorFacts, type TensorPass } from '../define';
import { allocateGroupFactors, blend, blendGroups, setGroup, type GroupFactors } from './blend';
import { listOf, type Gram } from './gram';
import { gramsOf, type Grouping, type InputLoader } from './measure';

/** Which elements of a tensor make one vector: all, or those along its last or its first axis. */
export type Extent = 'tensor' | 'lastAxis' | 'firstAxis';

export interface Weighing {
  /** One for each input. */
  coefficients: number[];
  /** Where a tensor is several vectors, it keeps the mean of each number. */
  findings?: Findings;
}

type Prepared = Weighing | (GroupFactors & Pick<Weighing, 'findings'>);

interface GeometricMethod<Parameters> extends Omit<
  MergeMethod<Parameters, Prepared>,
  'kind' | 'prepare' | 'solve' | 'combine' | 'findings'
> {
  /** For a method on weights: the base is an input too, the first. */
  includesBase?: boolean;
  /** By default the whole tensor. */
  extent?(parameters: Parameters): Extent;
  weigh(gram: Gram, parameters: Parameters): Weighing;
}

function groupingOf({ shape, count }: TensorFacts, extent: Extent): Grouping {
  if (extent === 'tensor' || shape.length < 2) return { along: 'rows', rows: 1, columns: count };
  const last = shape[shape.length - 1];
  return extent === 'lastAxis'
    ? { along: 'rows', rows: count / last, columns: last }
    : { along: 'columns', rows: shape[0], columns: count / shape[0] };
}

function loaderOf<Parameters>(
  { space, includesBase }: GeometricMethod<Parameters>,
  tensor: TensorPass,
): InputLoader {
  const onChanges = space === 'changes' || (space === 'either' && tensor.hasBase);
  const load = onChanges ? tensor.loadChange : tensor.loadWeights;
  return (chunk) => {
    const experts = listOf(tensor.experts, (expert) => load(expert, chunk));
    return includesBase ? [tensor.loadBase(chunk), ...experts] : experts;
  };
}

/** Reads a mask of minus infinity as zeros. Any other non-finite value is an error. */
function withoutMasks(load: InputLoader, tensor: TensorPass, includesBase = false): InputLoader {
  return (chunk) => {
    // Combining compares the experts with each other; this compares them with the base.
    if (includesBase) listOf(tensor.experts, (expert) => tensor.loadChange(expert, chunk));
    const inputs = load(chunk);
    for (const input of inputs) {
      const values = floatsAt(input, chunk.count);
      for (let at = 0; at < values.length; at++) if (!Number.isFinite(values[at])) values[at] = 0;
    }
    return inputs;
  };
}

/** Returns nothing if an input has a non-finite value. */
function weighGroups(
  grouping: Grouping,
  size: number,
  load: InputLoader,
  weigh: (gram: Gram) => Weighing,
): Prepared | undefined {
  const groups = grouping[grouping.along];
  const factors = groups > 1 ? allocateGroupFactors(grouping, size) : undefined;
  const totals: Record<string, { sum: number; count: number }> = {};
  let group = 0;
  for (const gram of gramsOf(grouping, size, load)) {
    if (!Number.isFinite(sum(gram.products))) return undefined;
    const weighing = weigh(gram);
    if (!factors) return weighing;
    setGroup(factors, group++, weighing.coefficients);
    for (const name in weighing.findings) {
      const value = weighing.findings[name];
      if (typeof value !== 'number') continue;
      totals[name] ??= { sum: 0, count: 0 };
      totals[name].sum += value;
      totals[name].count++;
    }
  }
  const means = Object.entries(totals).map(([name, total]) => [name, total.sum / total.count]);
  return factors && { ...factors, findings: Object.fromEntries(means) as Findings };
}

export function defineGeometric<Parameters>(method: GeometricMethod<Parameters>): MergeMethod {
  const { includesBase, extent, weigh, ...declaration } = method;
  return defineMerge<Parameters, Prepared>({
    ...declaration,

    prepare(tensor, parameters) {
      const size = tensor.experts + (includesBase ? 1 : 0);
      const empty = { coefficients: listOf(size, () => 0) };
      if (tensor.count === 0) return empty;
      const grouping = groupingOf(tensor, extent?.(parameters) ?? 'tensor');
      const attempt = (load: InputLoader): Prepared | undefined =>
        weighGroups(grouping, size, load, (gram) => weigh(gram, parameters));
      // Masks are rare, and the products show them: the first attempt does not look for any.
      const load = loaderOf(method, tensor);
      return attempt(load) ?? attempt(withoutMasks(load, tensor, includesBase)) ?? empty;
    },

    combine(chunk, _parameters, prepared) {
      const { pointers } = chunk.experts;
      const inputs = includesBase ? [chunk.base, ...pointers] : pointers;
      if ('factors' in prepared) blendGroups(chunk.out, inputs, prepared, chunk);
      else blend(chunk.out, inputs, prepared.coefficients, chunk.length);
    },

    findings: ({ findings }) => findings,
  });
}
