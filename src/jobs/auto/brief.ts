// From a step that asks for "auto" to its goal and its candidates.
import { USUAL_LOSS, type AutoKind } from '../../methods/auto';
import { repertoireOf, type Ladder, type Repertoire } from '../../methods/auto/ladders';
import { parameterError, resolveParameters } from '../../methods/parameters';
import { InputError } from '../../protocol/errors';
import { formatPercent } from '../../protocol/format';
import type { ParameterValues } from '../../protocol/methods';
import { AUTO } from '../../protocol/search';
import type { WritingStep } from '../recipe/order';
import { autoMethodOf, autoSpecsOf } from './options';

export interface Candidate {
  label: string;
  ladder: Ladder;
  /** 0 is the largest model. */
  rung: number;
  step: WritingStep;
}

export interface Brief extends Pick<Repertoire, 'endsAtParity'> {
  kind: AutoKind;
  /** In words. */
  goal: string;
  budgetSeconds: number;
  /** With it, the goal is the smallest model that loses no more. Otherwise it is the most accurate. */
  maxLoss?: number;
  maxBytes?: number;
  /** There are examples to search on, and others that are for the test alone. */
  hasData: boolean;
  hasTestData: boolean;
  candidates: Candidate[];
  /** In the order of preference, for when nothing can be measured. */
  unmeasured: Candidate[];
}

const OWN = ['time_budget', 'max_loss', 'size_mb'];

export function withParameters<Given extends WritingStep>(
  given: Given,
  changes: Record<string, ParameterValues[string] | undefined>,
): Given {
  const entries = Object.entries({ ...given.step.parameters, ...changes }).filter(
    ([, value]) => value !== undefined,
  );
  return {
    ...given,
    step: {
      ...given.step,
      parameters: entries.length > 0 ? Object.fromEntries(entries) : undefined,
    },
  };
}

/** Known before it runs. */
export function isTooLarge(
  { maxBytes = Infinity }: Brief,
  { ladder }: Candidate,
  bytes: number,
): boolean {
  return !ladder.fitsSize && bytes > maxBytes;
}

/** In words, where the parameters settle how large the result is. */
function sizeAskedFor(
  kind: AutoKind,
  given: ParameterValues,
  hasStudent: boolean,
): string | undefined {
  const { bits, pattern, sparsity, compute, width } = given;
  if (kind === 'merge') return 'merge';
  if (kind === 'quantize') return bits === undefined ? undefined : `model with ${bits}-bit weights`;
  if (hasStudent) return 'student';
  if (width !== undefined) return `copy of ${formatPercent(Number(width), 0)} the width`;
  if (compute !== undefined)
    return `model with ${formatPercent(Number(compute), 0)} of the multiply-adds`;
  if (sparsity !== undefined) return `model at ${formatPercent(Number(sparsity), 0)} sparsity`;
  return pattern === '2:4' ? 'model with the pattern 2:4' : undefined;
}

export function briefOf(asked: WritingStep, hasStudent: boolean): Brief {
  const method = autoMethodOf(asked.kind);
  const kind = method.kind as AutoKind;
  const given = {
    ...(asked.step.parameters?.compute !== undefined && { pattern: 'channels' }),
    ...asked.step.parameters,
  } as ParameterValues;
  const resolved = resolveParameters(AUTO, autoSpecsOf(method), given) as ParameterValues;
  const megabytes = resolved.size_mb as number | undefined;
  const size = sizeAskedFor(kind, given, hasStudent);
  const sized = size ?? (megabytes === undefined ? undefined : `model within ${megabytes} MB`);
  if (sized && resolved.max_loss !== undefined)
    throw parameterError(
      'max_loss',
      `The other settings already ask for the most accurate ${sized}.`,
      'Give a size or a loss, not both.',
    );
  if (resolved.test_samples === 0)
    throw parameterError(
      'test_samples',
      'A search has to measure its candidates.',
      'Leave it out, or give no data.',
    );
  const maxLoss = sized ? undefined : Number(resolved.max_loss ?? USUAL_LOSS);

  const repertoire = repertoireOf(kind, resolved);
  const rungs = size ? [{}] : repertoire.rungs;
  const candidateOf = (ladder: Ladder, rung: number): Candidate[] => {
    // What the user set is never tuned.
    const own = Object.entries({ ...(!ladder.fitsSize && rungs[rung]), ...ladder.settings }).filter(
      ([name]) => !(name in given),
    );
    const unused = [...OWN, ...(ladder.ignores ?? [])].map((name) => [name, undefined] as const);
    const parameters = {
      ...given,
      ...Object.fromEntries([...own, ...unused]),
      ...(ladder.fitsSize && { size_mb: megabytes }),
    } as ParameterValues;
    if (Number(parameters.bits) > (ladder.mostBits ?? Infinity) || (ladder.fitsSize && rung > 0))
      return [];
    const named = [
      ...own.map(([name, value]) => `${name}=${value}`),
      ...(ladder.fitsSize ? [`size_mb=${megabytes}`] : []),
    ];
    const step = withParameters(
      { ...asked, step: { ...asked.step, method: ladder.method } } as WritingStep,
      parameters,
    );
    return [{ label: [ladder.method, ...named].join(', '), ladder, rung, step }];
  };
  const all = repertoire.ladders.flatMap((ladder) =>
    rungs.flatMap((_, rung) => candidateOf(ladder, rung)),
  );
  const unmeasuredRungs =
    megabytes === undefined ? [size ? 0 : repertoire.usualRung] : [...rungs.keys()];
  const sources = asked.kind === 'merge' ? asked.step.experts : [asked.step];
  const lacking = sources.find(({ data }) => data === undefined);
  if (lacking && sources.some(({ data }) => data !== undefined))
    throw new InputError(
      lacking.model ?? 'An expert',
      'It has no data, so a search could not see what it loses.',
      'Give data for every expert, or for none.',
    );
  return {
    kind,
    endsAtParity: repertoire.endsAtParity,
    goal: sized
      ? `the most accurate ${sized}`
      : `the smallest model that loses at most ${maxLoss} ${maxLoss === 1 ? 'point' : 'points'}`,
    budgetSeconds: Number(resolved.time_budget),
    maxLoss,
    maxBytes: megabytes && megabytes * 1e6,
    hasData: !lacking,
    hasTestData: sources.every(({ test_data: data }) => data !== undefined),
    candidates: all.filter(
      ({ label }, at) => all.findIndex((other) => other.label === label) === at,
    ),
    unmeasured: unmeasuredRungs.flatMap((rung) =>
      repertoire.unmeasured.flatMap((ladder) => candidateOf(ladder, rung)),
    ),
  };
}
