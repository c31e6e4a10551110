// Which tensor of a checkpoint belongs in each slot of an export: by name, then by value.
import { matchTensors, sameShape } from '../../checkpoint/names';
import type { Checkpoint, Tensor } from '../../checkpoint/types';
import { isFloat } from '../../compute/dtypes';
import { fits, Probes } from './probes';
import { isComputed, type Slot } from './slots';

export interface Binding {
  tensor: Tensor;
  transposed: boolean;
}

/** For tensors of the checkpoint, the values that the export may have been made from. */
type Origin = Map<Tensor, Tensor>;

/** With a dot in front, so that one name can be tested for ending in another. */
function comparable(path: string): string {
  return (
    `.${path}`
      .replace(/\.gamma$/, '.weight')
      .replace(/\.beta$/, '.bias')
      // An exporter's scope names a Sequential and then its member: layer/layer.0.
      .replace(/(\.[^.]+)\1(?=\.\d+\.)/g, '$1')
  );
}

export class Matcher {
  readonly tensors: Tensor[];
  private readonly paths: string[];
  private readonly origins: Origin[];
  private readonly probes = new Probes();

  constructor(checkpoint: Checkpoint, others: Checkpoint[]) {
    this.tensors = checkpoint.tensors.filter(({ dtype }) => isFloat(dtype));
    this.paths = this.tensors.map(({ modulePath }) => comparable(modulePath));
    this.origins = [checkpoint, ...others].map(
      (relative) =>
        new Map(
          [...matchTensors(checkpoint, relative)].filter(
            ([ours, theirs]) => isFloat(theirs.dtype) && sameShape(ours, theirs),
          ),
        ),
    );
  }

  /** The tensors with the slot's name, under a longer or shorter prefix if none has it exactly. */
  namesakes({ path, computed, copy }: Slot): Tensor[] {
    const found = this.named(path);
    // A module that is called again, as ALBERT's layer is, has a copy under the scope query_1.
    return found.length === 0 && computed && copy
      ? this.named(path.replace(/_\d+(?=\.weight$)/, ''))
      : found;
  }

  private named(path: string): Tensor[] {
    const wanted = comparable(path);
    const overlaps = this.paths.map((own) => {
      if (own === wanted) return Infinity;
      return own.endsWith(wanted) || wanted.endsWith(own) ? Math.min(own.length, wanted.length) : 0;
    });
    const longest = overlaps.reduce((most, overlap) => Math.max(most, overlap), 1);
    return this.tensors.filter((_, index) => overlaps[index] === longest);
  }

  /** The slots that can be bound. */
  match(slots: Slot[]): Map<Slot, Binding> {
    const bindings = new Map<Slot, Binding>();
    for (const slot of slots.filter(({ computed }) => !computed)) {
      const namesakes = this.namesakes(slot);
      const binding = this.byValue(slot, namesakes, this.origins) ?? this.byShape(slot, namesakes);
      if (binding) bindings.set(slot, binding);
    }
    const named = [...bindings];
    // Given the very model that was exported, a computed tensor that differs from it was folded.
    const hasOrigin =
      named.length > 0 &&
      this.origins.some((origin) =>
        named.every(([slot, binding]) => this.holds(origin, slot, binding)),
      );
    // A tied matrix shows as a transposed copy within the export, wherever that came from.
    const itself: Origin = new Map(
      named
        .filter(
          ([{ stored }, { tensor, transposed }]) =>
            !transposed && stored.shape.length === 2 && sameShape(stored, tensor),
        )
        .map(([{ stored }, { tensor }]) => [tensor, stored]),
    );
    for (const slot of slots.filter((slot) => !bindings.has(slot))) {
      const namesakes = this.namesakes(slot);
      const onlyTransposed = !hasOrigin && (slot.reader === 'MatMul' || slot.reader === 'Gemm');
      // A vector with a name of its own is never sought by value: too many are all zeros or ones.
      const sought = slot.computed || (namesakes.length === 0 && slot.stored.shape.length > 1);
      const binding =
        this.byValue(slot, namesakes, this.origins) ??
        (onlyTransposed ? this.byShape(slot, namesakes) : undefined) ??
        (sought ? this.byValue(slot, this.tensors, [...this.origins, itself]) : undefined);
      if (binding) bindings.set(slot, binding);
    }
    return bindings;
  }

  private holds(origin: Origin, { stored }: Slot, { tensor, transposed }: Binding): boolean {
    const source = origin.get(tensor);
    return source !== undefined && this.probes.agree(stored, source, transposed);
  }

  private byValue(slot: Slot, candidates: Tensor[], origins: Origin[]): Binding | undefined {
    return only(slot, candidates, (binding) =>
      origins.some((origin) => this.holds(origin, slot, binding)),
    );
  }

  private byShape(slot: Slot, candidates: Tensor[]): Binding | undefined {
    return only(slot, candidates, ({ tensor, transposed }) =>
      fits(slot.stored, tensor, transposed),
    );
  }
}

/** The one candidate that passes. Where it passes both ways round, being computed means transposed. */
function only(
  { computed }: Slot,
  candidates: Tensor[],
  passes: (binding: Binding) => boolean,
): Binding | undefined {
  const passing = candidates.flatMap((tensor) => {
    const likely = computed !== isComputed(tensor.name);
    return [likely, !likely].map((transposed) => ({ tensor, transposed })).find(passes) ?? [];
  });
  return passing.length === 1 ? passing[0] : undefined;
}
