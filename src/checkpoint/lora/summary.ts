import { InputError } from '../../protocol/errors';
import { formatList } from '../../protocol/format';
import type { AdapterSummary } from '../../protocol/model';
import type { Checkpoint } from '../types';
import { findRecordedBase, recordedBase } from './base';
import { isSet, isText, readAdapterFields } from './config';
import { moduleOfFactor } from './contents';

const TARGETS_SHOWN = 10;
const FEATURES = {
  use_dora: 'DoRA',
  use_rslora: 'rsLoRA',
  rank_pattern: 'ranks by module',
  alpha_pattern: 'alphas by module',
  lora_bias: 'biases',
  modules_to_save: 'whole modules',
};

function describe(adapter: Checkpoint, appliedTo?: Checkpoint): AdapterSummary {
  const fields = readAdapterFields(adapter.path);
  const [rank, alpha] = [fields.r, fields.lora_alpha].map((value) =>
    typeof value === 'number' ? value : null,
  );
  const type = isText(fields.peft_type) ? fields.peft_type : 'PEFT';
  const features = Object.entries(FEATURES).flatMap(([key, name]) =>
    isSet(fields[key]) ? name : [],
  );
  const modules = adapter.tensors.flatMap(
    (tensor) => moduleOfFactor(tensor)?.split('.').at(-1) ?? [],
  );
  const targets = [...new Set(modules)];
  const base = recordedBase(adapter.path).name ?? null;
  const found = appliedTo?.path ?? (type === 'LORA' ? findRecordedBase(adapter.path) : undefined);
  const appliedPath = found && `${found}+${adapter.path}`;

  const facts = [rank !== null && `rank ${rank}`, alpha !== null && `alpha ${alpha}`, ...features]
    .filter(Boolean)
    .join(', ');
  const what = [
    `${type === 'LORA' ? 'LoRA' : type} adapter`,
    facts && `(${facts})`,
    targets.length > 0 && `on ${formatList(targets, TARGETS_SHOWN)}`,
  ]
    .filter(Boolean)
    .join(' ');
  const whereabouts = appliedPath
    ? ''
    : type === 'LORA'
      ? ' Its base was not found; for the adapted weights, open MODEL+ADAPTER.'
      : ' Only LoRA adapters can be applied.';
  const description = appliedTo
    ? `${appliedTo.label} with the ${what}.`
    : `${what}${base ? `, for ${base}` : ''}.${whereabouts}`;
  const applied = appliedTo !== undefined;
  return { type, rank, alpha, features, targets, base, appliedPath, applied, description };
}

/** A config that cannot be read is only described: it keeps nobody from the adapter's own tensors. */
export function summarizeAdapter(adapter: Checkpoint, appliedTo?: Checkpoint): AdapterSummary {
  try {
    return describe(adapter, appliedTo);
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    const unknown = { rank: null, alpha: null, features: [], targets: [], base: null };
    const description = `An adapter that cannot be applied. ${error.message}`;
    return { type: 'PEFT', ...unknown, applied: false, description };
  }
}
