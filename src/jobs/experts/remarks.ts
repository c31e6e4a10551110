// What a report tells its reader in words.
import { groupBy } from '../../analysis/modules';
import type { ExpertLayer } from '../../protocol/experts';
import { formatList, formatNumber, plural } from '../../protocol/format';
import type { SparseLayer } from './find';
import type { ExpertOptions } from './options';

/** Experts whose weights have a lower mean cosine than this share no ancestor. */
const RELATED = 0.1;
/** The paper's models get sharply worse beyond this. */
const LARGEST_SAFE_GAMMA = 2;

const MEASURED_FROM: Record<ExpertLayer['baseExpert'], string> = {
  dense: "the dense model's layer",
  shared: "the layer's shared expert",
  propagated: 'the base that was propagated from the layer before',
  zero: "zero, so the figures describe the experts' weights and not how they changed. If they were grown from a dense model, name it as the base",
};

export function notesOn(
  layers: SparseLayer[],
  figures: ExpertLayer[],
  options: ExpertOptions,
): string[] {
  const notes = [...groupBy(figures, ({ baseExpert }) => baseExpert)].map(
    ([kind, group]) =>
      `In ${plural(group.length, 'layer')}, the experts are measured from ${MEASURED_FROM[kind]}.`,
  );
  const unsplit = ({ matrices }: SparseLayer): boolean =>
    matrices.some(({ name }) => name === 'gate_up_proj');
  if (layers.some(unsplit))
    notes.push('The gate and up projections are stored as one matrix, and count as one.');
  if (options.bargain === 'first_layer')
    notes.push(
      "The first layer's Nash weights are reused, so later layers' gains are not balanced.",
    );
  notes.push(
    "This applies NAMEx's Nash rule to stored weights. The paper's scores come from training with it, and are not behind these figures.",
  );
  return notes;
}

export function warningsOn(figures: ExpertLayer[], options: ExpertOptions): string[] {
  const undecided = figures.filter(({ agreed }) => !agreed).map(({ name }) => name);
  if (undecided.length === 0) return [];
  const fallback = options.raw_step ? 'No step is taken' : 'The experts count equally';
  return [
    `No agreement in ${plural(undecided.length, 'layer')} (${formatList(undecided)}): no step is a gain for every expert, as when the base is their own mean. ${fallback} there.`,
  ];
}

export function denseModelWarnings(figures: ExpertLayer[], options: ExpertOptions): string[] {
  const warnings = [
    'A dense model made this way is only a starting point: evaluate it, and expect to fine-tune it.',
  ];
  const unrelated = figures.filter(
    ({ baseExpert, meanCosine }) => baseExpert === 'zero' && (meanCosine ?? 1) < RELATED,
  );
  if (unrelated.length > 0) {
    warnings.push(
      `In ${plural(unrelated.length, 'layer')} the experts' weights have a mean cosine under ${RELATED}. They were probably not grown from one dense layer, and a mean of them is close to noise.`,
    );
  }
  if (options.gamma > LARGEST_SAFE_GAMMA) {
    warnings.push(
      `gamma is ${formatNumber(options.gamma)}. Above ${LARGEST_SAFE_GAMMA}, each layer can overshoot further than the one before.`,
    );
  }
  return warnings;
}
