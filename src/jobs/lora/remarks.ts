// What an extraction tells its user in words.
import { groupBy } from '../../analysis/modules';
import { isRecord } from '../../checkpoint/files';
import { HEAD_SETTINGS } from '../../checkpoint/lora/modelConfig';
import { hasKnownNames } from '../../checkpoint/lora/renames';
import { inputEmbedding } from '../../checkpoint/names';
import type { Checkpoint, ModelConfig } from '../../checkpoint/types';
import { formatBytes, formatList, plural } from '../../protocol/format';
import type { ExtractionReport } from '../../protocol/lora';
import type { Pairing } from './changes';
import type { ExtractionOptions, ExtractionPlan } from './plan';

const WITHOUT_EFFECT =
  /^_|dropout|pdrop|dtype$|_token_id$|^(architectures|transformers_version|use_cache|vocab_size|tie_word_embeddings)$/;
/** transformers 5 joins or splits these as it loads them, so no module has their shape. */
const REGROUPED = /\.(experts\.\d+|weights_in)\./;

function unlikeSettings(ours: ModelConfig, theirs: ModelConfig): string[] {
  return Object.entries(ours).flatMap(([key, value]) => {
    const other = theirs[key];
    if (!(key in theirs) || WITHOUT_EFFECT.test(key) || HEAD_SETTINGS.includes(key)) return [];
    if (isRecord(value) && isRecord(other))
      return unlikeSettings(value, other).map((inner) => `${key}.${inner}`);
    return JSON.stringify(value) === JSON.stringify(other) ? [] : key;
  });
}

/** Weightsmith applies any adapter that it wrote; PEFT may not. */
function peftWarnings(
  { config = {} }: Checkpoint,
  base: Checkpoint,
  { factored }: ExtractionPlan,
  { names }: ExtractionOptions,
): string[] {
  const warnings: string[] = [];
  const regrouped = factored.map(({ name }) => name).filter((name) => REGROUPED.test(name));
  if (names === 'current' && regrouped.length > 0)
    warnings.push(
      `transformers 5 regroups ${plural(regrouped.length, 'matrix', 'matrices')} as it loads them (${formatList(regrouped, 2)}), so PEFT loses their change. Fold the adapter in with Weightsmith, or use transformers 4 and names=stored.`,
    );
  else if (
    names === 'current' &&
    typeof config.model_type === 'string' &&
    !hasKnownNames(config.model_type)
  )
    warnings.push(
      `transformers renames the modules of some architectures as it loads them, and ${config.model_type} has not been checked. Compare the adapter's outputs in PEFT with the fine-tune's.`,
    );
  if (config.tf_padding === true)
    warnings.push(
      'With tf_padding, the model cannot run while PEFT wraps its convolutions: call merge_and_unload() first.',
    );
  if (base.adapted)
    warnings.push(
      'The base itself has an adapter applied. Fold that in, and name the result as the base when you use this one.',
    );
  return warnings;
}

export function remarksOn(
  model: Checkpoint,
  base: Checkpoint,
  pairing: Pairing,
  plan: ExtractionPlan,
  options: ExtractionOptions,
): Pick<ExtractionReport, 'notes' | 'warnings'> {
  const { factored, whole, leftOut } = plan;
  const notes = [...pairing.notes];
  const warnings = [
    ...model.warnings,
    ...base.warnings,
    ...pairing.warnings,
    ...peftWarnings(model, base, plan, options),
  ];
  const unlike = unlikeSettings(model.config ?? {}, base.config ?? {});
  if (unlike.length > 0)
    warnings.push(
      `An adapter cannot carry these settings, which differ from the base's config: ${formatList(unlike)}.`,
    );
  for (const [reason, changes] of groupBy(leftOut, (change) => change.reason)) {
    const names = formatList(
      changes.map(({ name }) => name),
      3,
    );
    warnings.push(
      `The change of ${plural(changes.length, 'tensor')} is left out (${reason}): ${names}.`,
    );
  }
  const embedding = inputEmbedding(model);
  if (pairing.tied && factored.some(({ ofEmbedding }) => ofEmbedding))
    warnings.push(
      'The embedding is tied to the output layer, which PEFT changes only in merge_and_unload(). To run the adapter unmerged, set embeddings=whole.',
    );
  else if (pairing.tied && embedding && whole.some(({ tuned }) => tuned === embedding))
    notes.push(
      `The embedding (${formatBytes(embedding.bytes)}) is saved whole, which keeps it tied to the output layer.`,
    );
  return { notes, warnings };
}
