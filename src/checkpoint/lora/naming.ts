// From the names that a model has in memory, which adapters use, to those in its files.
import { InputError } from '../../protocol/errors';
import type { Checkpoint } from '../types';

export interface Naming {
  /** The base's name for a tensor, if it has that tensor. */
  find(name: string): string | undefined;
  /** The model prefix that only the adapter's names have, such as "bert."; else empty. */
  prefix: string;
}

/** transformers 5 renames ViT's modules as it loads them, and back as it saves them. */
const VIT_MODULES = new Map([
  ['attention.q_proj', 'attention.attention.query'],
  ['attention.k_proj', 'attention.attention.key'],
  ['attention.v_proj', 'attention.attention.value'],
  ['attention.o_proj', 'attention.output.dense'],
  ['mlp.fc1', 'intermediate.dense'],
  ['mlp.fc2', 'output.dense'],
]);

function spellings(name: string): string[] {
  return [
    name,
    name.replace(/\.weight$/, '.gamma').replace(/\.bias$/, '.beta'),
    name.replace(
      /\blayers\.(\d+)\.(.+)(?=\.\w+$)/,
      (_, layer: string, module: string) =>
        `encoder.layer.${layer}.${VIT_MODULES.get(module) ?? module}`,
    ),
  ];
}

function firstModules(names: Iterable<string>): string[] {
  const firsts = new Set([...names].map((name) => name.slice(0, name.indexOf('.') + 1)));
  return [...firsts].filter((first) => /^\D/.test(first));
}

/** Either side may have a model prefix that the other lacks. */
export function namingOf(base: Checkpoint, adapterPath: string, names: string[]): Naming {
  const finder =
    (from: string, to: string): Naming['find'] =>
    (name) =>
      spellings(name.startsWith(from) ? to + name.slice(from.length) : name).find((spelling) =>
        base.byName.has(spelling),
      );
  const same = { find: finder('', ''), prefix: '' };
  const countFor = ({ find }: Naming): number => names.filter(find).length;
  const asTheyAre = countFor(same);
  if (asTheyAre === names.length) return same;
  const [best, second] = [
    ...firstModules(names).map((prefix) => ({ find: finder(prefix, ''), prefix })),
    ...firstModules(base.byName.keys()).map((to) => ({ find: finder('', to), prefix: '' })),
  ]
    .map((naming) => ({ naming, count: countFor(naming) }))
    .filter(({ count }) => count > asTheyAre)
    .sort((a, b) => b.count - a.count);
  if (second && second.count === best.count) {
    throw new InputError(
      adapterPath,
      `Its modules fit more than one part of ${base.path}.`,
      'Save the part that it was trained on as a model of its own, and name that as the base.',
    );
  }
  return best?.naming ?? same;
}
