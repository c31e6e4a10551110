// From the names that a model has in memory, which adapters use, to those in its files.
import { InputError } from '../../protocol/errors';
import type { Checkpoint } from '../types';
import { storedNames } from './renames';

export interface Naming {
  /** The base's name for a tensor, if it has that tensor. */
  find(name: string): string | undefined;
  /** The model prefix that only the adapter's names have, such as "bert."; else empty. */
  prefix: string;
}

function firstModules(names: Iterable<string>): string[] {
  const firsts = new Set([...names].map((name) => name.slice(0, name.indexOf('.') + 1)));
  return [...firsts].filter((first) => /^\D/.test(first));
}

/** Either side may have a model prefix that the other lacks. */
export function namingOf(base: Checkpoint, adapterPath: string, names: string[]): Naming {
  const stored = storedNames([...base.byName.keys()]);
  const finder =
    (from: string, to: string): Naming['find'] =>
    (name) => {
      const moved = name.startsWith(from) ? to + name.slice(from.length) : name;
      return (
        stored.get(moved) ??
        stored.get(moved.replace(/\.weight$/, '.gamma').replace(/\.bias$/, '.beta'))
      );
    };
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
