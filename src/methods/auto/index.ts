// The method "auto", which tries others. See `ladders.ts` for which.
import type { MethodInfo, ParameterSpec } from '../../protocol/methods';
import { AUTO } from '../../protocol/search';
import { STUDENT } from '../distill/parameters';
import { MULTIPLE } from '../model/channels/widths';
import { COMPUTE, patternOf, sparsityOf } from '../prune/parameters';

export type AutoKind = Exclude<MethodInfo['kind'], 'adapt'>;

export const USUAL_LOSS = 1;

const TIME_BUDGET: ParameterSpec = {
  name: 'time_budget',
  help: 'The most seconds to spend. It ends sooner when nothing is left to try.',
  type: 'number',
  above: 0,
  default: 300,
  prominent: true,
};

function maxLoss(unless: string): ParameterSpec {
  return {
    name: 'max_loss',
    help: `Find the smallest model that loses at most this many points of accuracy. By default ${USUAL_LOSS}, unless ${unless} is set: then it finds the most accurate of that size.`,
    type: 'number',
    min: 0,
    prominent: true,
  };
}

/** It is a goal only where it is set, so it has neither a default nor a slider. */
function asGoal(spec: ParameterSpec): ParameterSpec {
  return { ...spec, default: undefined, slider: undefined, prominent: true };
}

function define(kind: AutoKind, parameters: ParameterSpec[]): MethodInfo {
  return {
    id: AUTO,
    kind,
    title: 'Choose for me',
    purpose:
      'Tries the methods that apply, the cheapest first, and keeps the best on validation examples. Without data it follows the published results, and measures nothing.',
    needs: { base: false, fisher: false },
    parameters: [TIME_BUDGET, ...parameters],
  };
}

export const AUTO_METHODS: MethodInfo[] = [
  define('merge', []),
  define('quantize', [
    maxLoss('size_mb or bits'),
    { name: 'size_mb', help: 'The most megabytes.', type: 'number', above: 0, prominent: true },
  ]),
  define('prune', [
    patternOf('unstructured', '2:4', 'channels'),
    maxLoss('sparsity or compute'),
    asGoal(sparsityOf('whatever max_loss allows')),
    COMPUTE,
    MULTIPLE,
  ]),
  define('distill', [
    maxLoss('width or a student'),
    ...STUDENT.map((spec) => (spec.name === 'width' ? asGoal(spec) : spec)),
  ]),
];
