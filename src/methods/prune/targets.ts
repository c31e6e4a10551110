// From a pruning's parameters and rules to what each layer is to lose.
import { elementCount } from '../../compute/dtypes';
import type { Value, Weights } from '../../graph/types';
import { InputError } from '../../protocol/errors';
import type { Channels, Widths } from '../model/channels';
import { evenWidths, pinnedWidths, widthsWithin } from '../model/channels/widths';
import { sparedLayers } from '../model/layers';
import type { Layer } from '../model/types';
import { parameterError } from '../parameters';
import type { Outlook, Subject } from '../rework';
import { valuesIn } from '../training/trainee';
import { maskOf, zerosAcross, zerosAmong } from './masks';
import type { Thinning } from './parameters';

export interface Target {
  layer: Layer;
  sparsity: number;
  /** It is ranked together with the others that are, so its own sparsity may differ. */
  isShared: boolean;
}

/** The layers that lose single weights, in the order they run. `usual` is the method's default sparsity. */
export function targetsOf(
  subject: Subject,
  parameters: Omit<Thinning, 'pattern'>,
  usual: number,
): Target[] {
  const { sparsity = usual, scope, spare, compute } = parameters;
  if (compute !== undefined)
    throw parameterError(
      'compute',
      'Scattered zeros leave the multiply-adds as they are.',
      'Set pattern=channels, or use sparsity.',
    );
  const spared = sparedLayers(subject.layers, spare);
  const targets = subject.layers.flatMap((layer) => {
    const own = subject.rules.get(layer.name);
    const share = own ?? (layer.kind === 'embedding' || spared.includes(layer) ? 0 : sparsity);
    return share > 0
      ? { layer, sparsity: share, isShared: scope === 'global' && own === undefined }
      : [];
  });
  if (targets.length > 0) return targets;
  throw new InputError(
    subject.path,
    'No layer of it is left to prune.',
    'Raise the sparsity, keep fewer layers, or set spare=none.',
  );
}

/** How many weights each target loses, once `progress` of its sparsity is reached. */
export function zerosOf(
  targets: Target[],
  valuesOf: (layer: Layer) => Float32Array,
  progress = 1,
): number[] {
  const shared = targets.filter(({ isShared }) => isShared);
  const across = zerosAcross(
    shared.map(({ layer }) => layer),
    valuesOf,
    progress * (shared.at(0)?.sparsity ?? 0),
  );
  return targets.map(
    (target) =>
      across[shared.indexOf(target)] ??
      zerosAmong(elementCount(target.layer.shape), progress * target.sparsity),
  );
}

export function masksOf(targets: Target[], weights: Weights, progress = 1): Weights {
  const zeros = zerosOf(targets, ({ name }) => valuesIn(weights, name), progress);
  return new Map(
    targets.map(({ layer: { name } }, at) => [name, maskOf(valuesIn(weights, name), zeros[at])]),
  );
}

export function outlookOf(targets: Target[]): Outlook {
  return {
    sparsities: new Map(
      targets.map(({ layer, sparsity, isShared }) => [layer.name, isShared ? null : sparsity]),
    ),
  };
}

/** The groups of channels whose width a rule settles, or that are spared. */
export function settledWidths(
  subject: Subject,
  channels: Channels,
  { spare, multiple }: Pick<Thinning, 'spare' | 'multiple'>,
): Widths {
  const spared = sparedLayers(subject.layers, spare).map(({ name }): [Value, number] => [name, 0]);
  return pinnedWidths(channels, new Map([...spared, ...subject.rules]), multiple);
}

/** As even as they can be. `usual` is the method's default sparsity. */
export function widthsOf(
  subject: Subject,
  channels: Channels,
  parameters: Omit<Thinning, 'pattern'>,
  usual: number,
): Widths {
  const { sparsity, compute, multiple } = parameters;
  if (compute !== undefined && sparsity !== undefined)
    throw parameterError('compute', 'It and sparsity both say how much goes.', 'Set only one.');
  const settled = settledWidths(subject, channels, parameters);
  const widths =
    compute === undefined
      ? evenWidths(channels, 1 - (sparsity ?? usual), multiple, settled)
      : widthsWithin(channels, compute, multiple, settled);
  if ([...widths].some(([{ size }, width]) => width < size)) return widths;
  throw new InputError(
    subject.path,
    'These settings remove none of its channels.',
    'Raise the sparsity, keep fewer layers, or set multiple=1.',
  );
}
