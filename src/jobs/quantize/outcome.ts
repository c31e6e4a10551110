// What a plan comes to: its size, and its layers as previews and reports list them.
import { statIfPresent } from '../../checkpoint/files';
import { storedBytes } from '../../checkpoint/layout';
import { inNaturalOrder } from '../../checkpoint/order';
import { sum } from '../../compute/numbers';
import type { PlannedLayer } from '../../methods/quantize/model/types';
import { findQuantizeMethod } from '../../methods/registry';
import type { LayerOutcome, QuantizeOutcome } from '../../protocol/quantize';
import type { Entry } from './entries';
import type { QuantizePlan } from './plan';

export function bytesOfLayer({ writer }: QuantizePlan, layer: PlannedLayer): number {
  return sum(writer.partsOf(layer).map(storedBytes));
}

const WIDTHS = [2, 3, 4, 5, 6, 7, 8];

export function atBits(layer: PlannedLayer, bits: number): PlannedLayer {
  return { ...layer, settings: { ...layer.settings, bits } };
}

/** The widths worth having: a narrower grid that is stored in as many bytes only loses. */
export function widthsOf(plan: QuantizePlan, layer: PlannedLayer): PlannedLayer[] {
  if (plan.pinned.has(layer.name)) return [layer];
  const all = WIDTHS.map((bits) => atBits(layer, bits));
  return all.filter(
    (each, at) =>
      at === all.length - 1 || bytesOfLayer(plan, each) < bytesOfLayer(plan, all[at + 1]),
  );
}

/** Header fields besides the tensors and the plan. */
const HEADER_BYTES = 600;

/** The size of the weight files. It errs upward, by the little that headers and nodes take. */
export function expectedBytes(plan: QuantizePlan): number {
  const recorded =
    JSON.stringify(JSON.stringify([plan.step, ...plan.model.checkpoint.metadata])).length +
    HEADER_BYTES;
  return (
    recorded +
    plan.writer.otherBytes(plan.layers) +
    sum(
      plan.layers.map(
        (layer) =>
          bytesOfLayer(plan, layer) +
          (findQuantizeMethod(layer.settings.method).addedBytes?.(layer) ?? 0),
      ),
    )
  );
}

/** `measured` gives what was found of each layer's values. */
export function outcomeOf(
  plan: QuantizePlan,
  measured: (entry: Entry) => Pick<LayerOutcome, 'error' | 'spread' | 'charts'>,
): Omit<QuantizeOutcome, 'error'> {
  const { model, step, format, parameters, notes, warnings } = plan;
  const { path, stamps, byName } = model.checkpoint;
  // A safetensors output has a graph only when there is data, which should not reorder its layers.
  const entries =
    plan.container === 'onnx'
      ? plan.entries
      : inNaturalOrder(plan.entries, ({ layer }) => layer.module);
  const layers = entries.map((entry): LayerOutcome => {
    const {
      layer: { name, module, kind, shape },
      planned,
      adjusted,
    } = entry;
    const sourceBytes = byName.get(name)?.bytes ?? 0;
    const settings = planned ? { ...planned.settings } : null;
    delete settings?.scaleType;
    return {
      name,
      module,
      kind,
      shape,
      settings,
      adjusted,
      sourceBytes,
      bytes: planned ? bytesOfLayer(plan, planned) : sourceBytes,
      ...measured(entry),
    };
  });
  const sourceBytes = sum([...stamps.keys()].map((file) => statIfPresent(file)?.size ?? 0));
  return {
    model: path,
    method: step.method,
    format,
    parameters,
    layers,
    sourceBytes,
    notes,
    warnings,
  };
}
