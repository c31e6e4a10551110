// What becomes of one layer, once its method and the format have had their say.
import { groupBy } from '../../analysis/modules';
import type { Destination } from '../../checkpoint/staging';
import { productsOf } from '../../methods/model/layers';
import type { Layer } from '../../methods/model/types';
import type { PlannedLayer } from '../../methods/quantize/model/types';
import { isSparse } from '../../methods/quantize/sparsity';
import { findQuantizeMethod } from '../../methods/registry';
import { formatList, plural } from '../../protocol/format';
import type { LayerSettings } from '../../protocol/quantize';
import { type Choice } from './formats/choose';
import type { Adjust, Writer } from './formats/types';
import type { QuantizePlan } from './plan';

export interface Entry {
  layer: Layer;
  /** Absent for a layer that is kept. */
  planned?: PlannedLayer;
  adjusted?: string;
}

/** What the method and the format allow of the settings that were asked for. */
export function entryOf(
  layer: Layer,
  asked: LayerSettings | null,
  { writer, parameters }: Pick<QuantizePlan, 'writer' | 'parameters'>,
): Entry {
  if (!asked) return { layer };
  const settings: PlannedLayer['settings'] = { ...asked };
  let reasons: string[] = [];
  let kept = false;
  const adjust: Adjust = (change, reason) => {
    if (change === null) [kept, reasons] = [true, []];
    Object.assign(settings, change);
    if (reason) reasons.push(reason);
  };
  const { needs, id, learns, storesLevels } = findQuantizeMethod(asked.method);
  if (
    (needs.data ?? needs.activations ?? learns) &&
    layer.kind === 'embedding' &&
    productsOf(layer).length === 0
  )
    adjust({ method: 'rtn' }, `rounded plainly, since ${id} is for products and this is a lookup`);
  if (storesLevels && settings.bits > 2)
    adjust({ method: 'rtn' }, `rounded plainly, since ${id} has at most 2 bits`);
  if (settings.sparsity && settings.method !== 'rtn')
    adjust({ method: 'rtn' }, `rounded plainly, since ${id} would not keep a sparsity`);
  const method = findQuantizeMethod(settings.method);
  adjust({ ...method.fixed, ...method.fixedBy?.(parameters) });
  if (method.learns && settings.granularity === 'group')
    adjust({ granularity: 'channel' }, `per channel, since ${id} learns no groups`);
  // The runtime has no integer convolution for 4-bit codes, and what learns makes use of zero points.
  const staysInFloat = method.learns && settings.bits <= 4;
  const fusesWithInput =
    parameters.activation_bits !== undefined && layer.kind === 'convolution' && !staysInFloat;
  if (
    fusesWithInput &&
    !settings.symmetric &&
    settings.granularity !== 'tensor' &&
    !method.sharesZeroPoint
  )
    adjust({ symmetric: true }, 'symmetric, since integer convolutions take one zero point');
  writer.fit(layer, settings, adjust);
  return {
    layer,
    planned: kept ? undefined : { ...layer, settings },
    adjusted: reasons.join('; ') || undefined,
  };
}

export function notesOn(
  entries: Entry[],
  writer: Writer,
  choice: Choice,
  destination: Pick<Destination, 'kind'>,
): string[] {
  const notes: string[] = [];
  const layers = entries.flatMap(({ planned }) => planned ?? []);
  for (const [reason, group] of groupBy(entries, ({ adjusted }) => adjusted)) {
    if (reason)
      notes.push(
        `${plural(group.length, 'layer')} ${reason}: ${formatList(
          group.map(({ layer }) => layer.module),
          3,
        )}.`,
      );
  }
  const padded = layers.filter(
    (layer) => (writer.partsOf(layer)[0].packing?.bits ?? 0) > layer.settings.bits,
  );
  if (padded.length > 0)
    notes.push(
      `This format stores the codes of ${plural(padded.length, 'layer')} in 4 or 8 bits, more than their grids need.`,
    );
  if (choice.format === 'float')
    notes.push(
      'The format float stores rounded weights at their full size. It shows what a plan costs, and saves nothing.',
    );
  if (choice.format === 'compressed_tensors' && destination.kind !== 'folder')
    notes.push('transformers loads compressed-tensors only from a folder with its config.');
  if (layers.some(isSparse))
    notes.push('Scattered zeros save no time, and no space until the file is compressed.');
  return notes;
}
