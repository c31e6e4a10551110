// Gives a checkpoint that holds codes, or that we quantized, its twin of float tensors.
import { isFloat } from '../../compute/dtypes';
import { formatList } from '../../protocol/format';
import type { ManifestEntry } from '../manifest';
import { inNaturalOrder } from '../order';
import type { Checkpoint, Tensor } from '../types';
import { findCompressedCodes } from './compressed';
import { noFindings, type Findings, type Layout } from './layout';
import { layoutsOfLevels } from './levels';
import { readManifest } from './recorded';
import { turned, viewOf, withInputFactors } from './views';

const NAMES_SHOWN = 3;
const REASONS_SHOWN = 5;

function undecodedWarnings(undecoded: [Tensor, string][]): string[] {
  const names = new Map<string, string[]>();
  for (const [{ name }, reason] of undecoded) {
    const listed = names.has(reason) || names.size < REASONS_SHOWN;
    const key = listed ? reason : 'of other faults in their layout';
    if (!names.has(key)) names.set(key, []);
    names.get(key)?.push(name);
  }
  return [...names].map(
    ([reason, list]) =>
      `Shown as stored, not dequantized, because ${reason}: ${formatList(list, NAMES_SHOWN)}.`,
  );
}

function asRecorded(layout: Layout, entry: ManifestEntry | undefined): Layout {
  if (!entry) return layout;
  const { name, bits = layout.bits, transposed = false } = entry;
  return {
    ...layout,
    name,
    modulePath: name === layout.name ? layout.modulePath : name,
    bits: Math.min(bits, layout.bits),
    transposed: layout.transposed !== (transposed && layout.shape.length === 2),
  };
}

/** By the tensor of codes. A weight that several nodes read has the layout that the first gives it. */
function viewsOf(
  { byName }: Checkpoint,
  layouts: Layout[],
  entries: Map<string, ManifestEntry>,
): Map<Tensor, Tensor> {
  const views = new Map<Tensor, Tensor>();
  const taken = new Set(byName.keys());
  for (const found of layouts) {
    const codes = found.codes.stored;
    if (views.has(codes)) continue;
    const layout = asRecorded(found, entries.get(codes.name));
    // The float weight may have stayed too, for a node that was not quantized.
    const { name, modulePath } = taken.has(layout.name) ? codes : layout;
    taken.add(name);
    views.set(codes, viewOf({ ...layout, name, modulePath }));
  }
  return views;
}

/** Returns the names of the entries that do not fit the file. */
function applyEntries(
  { byName }: Checkpoint,
  entries: Map<string, ManifestEntry>,
  views: Map<Tensor, Tensor>,
  { helpers, undecoded }: Findings,
): string[] {
  const unfit: string[] = [];
  for (const [storedName, recorded] of entries) {
    const { name, codes, transposed, inputFactors } = recorded;
    const stored = byName.get(storedName);
    let view = stored && views.get(stored);
    if (!view && codes === undefined && stored && isFloat(stored.dtype))
      view = transposed && stored.shape.length === 2 ? turned(stored) : stored;
    if (view && inputFactors) {
      const factors = byName.get(inputFactors.tensor);
      const scaled = factors && withInputFactors(view, factors, inputFactors.groups);
      if (scaled) helpers.add(factors);
      else unfit.push(name);
      view = scaled ?? view;
    }
    if (stored && view) views.set(stored, { ...view, recorded });
    else if (!stored || !undecoded.has(stored)) unfit.push(name);
  }
  return unfit;
}

export function attachFloats(checkpoint: Checkpoint, inGraph: Findings | undefined): Checkpoint {
  const { format, label } = checkpoint;
  const findings =
    format === 'safetensors' && checkpoint.quantization
      ? findCompressedCodes(checkpoint)
      : (inGraph ?? noFindings());
  const manifest = readManifest(checkpoint);
  const entries = new Map(manifest.entries.map((entry) => [entry.codes ?? entry.name, entry]));
  const views = viewsOf(
    checkpoint,
    [...findings.layouts, ...layoutsOfLevels(checkpoint, manifest.entries)],
    entries,
  );
  const unfit = applyEntries(checkpoint, entries, views, findings);
  const undecoded = [...findings.undecoded].filter(([codes]) => !views.has(codes));

  const warnings = [...checkpoint.warnings, ...manifest.warnings, ...undecodedWarnings(undecoded)];
  if (unfit.length > 0) {
    warnings.push(
      `The record of how ${label} was quantized does not fit ${formatList(unfit, NAMES_SHOWN)}.`,
    );
  }
  const recordedCodes = manifest.entries.find(({ codes }) => checkpoint.byName.has(codes ?? ''));
  const quantization =
    checkpoint.quantization ?? (recordedCodes && `it has the tensor "${recordedCodes.codes}"`);
  const floats = checkpoint.tensors.flatMap(
    (tensor) => views.get(tensor) ?? (findings.helpers.has(tensor) ? [] : tensor),
  );
  const stored = checkpoint.tensors.map((tensor) => {
    const quantized = views.get(tensor)?.quantized;
    return quantized ? { ...tensor, quantized } : tensor;
  });
  // An ONNX graph still reads the codes, so only safetensors can pass for a float model.
  const complete =
    format === 'safetensors' && findings.layouts.length > 0 && undecoded.length === 0;
  const having = (tensors: Tensor[]): Checkpoint => ({
    ...checkpoint,
    tensors,
    byName: new Map(tensors.map((tensor) => [tensor.name, tensor])),
    warnings,
    quantization,
  });
  return {
    ...having(stored),
    floats: {
      ...having(inNaturalOrder(floats, ({ modulePath }) => modulePath)),
      quantization: complete ? findings.obstacle : quantization,
    },
  };
}
