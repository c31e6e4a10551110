// Decides how each change is carried: as factors, whole, or not at all.
import { haveSameBytes } from '../../checkpoint/copy';
import { endsWithModule } from '../../checkpoint/lora/patterns';
import { inputEmbedding, isOutputEmbedding } from '../../checkpoint/names';
import type { Checkpoint, Tensor } from '../../checkpoint/types';
import { parameterError } from '../../methods/parameters';
import { inModule } from '../wildcards';
import type { Change, Pair, Pairing } from './changes';
import { isHead, layerKindOf, moduleOf } from './roles';

export interface ExtractionOptions {
  rank: number;
  energy?: number;
  modules?: string;
  embeddings: 'auto' | 'lora' | 'whole' | 'skip';
  save_whole: boolean;
  names: 'current' | 'stored';
}

export interface Factored extends Change {
  base: Tensor;
  ofEmbedding: boolean;
}

export interface ExtractionPlan {
  factored: Factored[];
  whole: Pair[];
  /** The modules that PEFT is to replace. The other whole tensors it loads over the base's. */
  savedModules: string[];
  leftOut: (Change & { reason: string })[];
  unchanged: number;
}

/** Whether a tensor lies in one of the modules that the `modules` parameter names. */
export function moduleChooser(modules: string | undefined, pairs: Pair[]): (pair: Pair) => boolean {
  if (modules === undefined) return () => true;
  const matchers = modules.split(',').map((pattern) => {
    const holds = inModule(pattern);
    const matches = ({ name, tuned }: Pair): boolean => holds(name) || holds(tuned.name);
    if (pairs.some(matches)) return matches;
    const problem = `"${pattern.trim()}" matches no tensor.`;
    throw parameterError('modules', problem, 'Name a module such as q_proj.');
  });
  return (pair) => matchers.some((matches) => matches(pair));
}

function withAncestors(module: string): string[] {
  return module ? [module, ...withAncestors(moduleOf(module))] : [];
}

/** A module is replaced where PEFT can single it out, since that leaves the base as it was. */
function replaceableModules(changed: Pair[], all: Pair[], inPlace: Set<string>): string[] {
  const parents = new Set(all.flatMap(({ name }) => withAncestors(moduleOf(moduleOf(name)))));
  const modules = [...new Set(all.flatMap(({ name }) => withAncestors(moduleOf(name))))];
  const wanted = changed.flatMap(({ name, base }) => {
    if (isHead(name)) return name.split('.')[0];
    const module = moduleOf(name);
    if (!module || inPlace.has(module) || (base && name.endsWith('.bias'))) return [];
    const isAmbiguous = modules.some((other) => other !== module && endsWithModule(other, module));
    return base && (parents.has(module) || isAmbiguous) ? [] : module;
  });
  const distinct = new Set(wanted);
  return [...distinct].filter(
    (module) => !withAncestors(moduleOf(module)).some((above) => distinct.has(above)),
  );
}

export function planExtraction(
  model: Checkpoint,
  { tied, buffers }: Pairing,
  changes: Change[],
  options: ExtractionOptions,
  isChosen: (pair: Pair) => boolean,
): ExtractionPlan {
  const embedding = inputEmbedding(model);
  const plan: ExtractionPlan = {
    factored: [],
    whole: [],
    savedModules: [],
    leftOut: [],
    unchanged: 0,
  };
  const carried: Pair[] = [];
  for (const change of changes) {
    const { name, tuned, base, squared } = change;
    const kind = layerKindOf(model, tuned);
    const leaveOut = (reason: string): number => plan.leftOut.push({ ...change, reason });
    const { embeddings } = options;
    if (!base || isHead(name)) carried.push(change);
    else if (squared === 0) plan.unchanged++;
    else if (kind === 'embedding' && embeddings === 'skip') leaveOut('embeddings=skip');
    else if (kind === 'embedding' && embeddings === 'whole') carried.push(change);
    else if (kind && !isChosen(change) && !(kind === 'embedding' && embeddings === 'lora'))
      leaveOut('not among the modules');
    else if (kind === 'embedding' && embeddings === 'auto' && tied) carried.push(change);
    else if (kind) plan.factored.push({ ...change, base, ofEmbedding: kind === 'embedding' });
    else if (options.save_whole) carried.push(change);
    else leaveOut('save_whole=false');
  }

  // A copy of a tied embedding would part it from the output layer.
  const inPlace = new Set(
    changes
      .filter(({ tuned }) => tied && (tuned === embedding || isOutputEmbedding(tuned.name)))
      .concat(plan.factored)
      .map(({ name }) => moduleOf(name)),
  );
  const all = [...changes, ...buffers];
  const holdsFactors = new Set([...inPlace].flatMap(withAncestors));
  plan.savedModules = replaceableModules(carried, all, holdsFactors);
  // PEFT needs every tensor of a module that it replaces, changed or not.
  const saved = new Set(plan.savedModules);
  const isInSaved = ({ name }: Pair): boolean =>
    withAncestors(moduleOf(name)).some((module) => saved.has(module));
  plan.whole = [...new Set([...carried, ...all.filter(isInSaved)])];
  plan.leftOut = plan.leftOut.filter((change) => !isInSaved(change));
  plan.unchanged -= changes.filter(
    (change) => change.base && change.squared === 0 && !isHead(change.name) && isInSaved(change),
  ).length;
  for (const buffer of buffers) {
    const { tuned, base } = buffer;
    if (!isInSaved(buffer) && base?.dtype === tuned.dtype && !haveSameBytes(tuned, base))
      plan.leftOut.push({ ...buffer, squared: 0, reason: 'not a trained weight' });
  }
  return plan;
}
