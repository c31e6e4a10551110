// Two models that are compared get the same batches, and their answers are read alike.
import { join } from 'node:path';
import { isFile, isRecord, readJsonObject } from '../../checkpoint/files';
import type { Checkpoint } from '../../checkpoint/types';
import { readVocabulary } from '../../checkpoint/vocabulary';
import { InputError } from '../../protocol/errors';

const PIXEL_SETTINGS = [
  'size',
  'crop_size',
  'crop_pct',
  'image_mean',
  'image_std',
  'do_normalize',
  'rescale_factor',
];

function refuse(model: Checkpoint, reference: Checkpoint, what: string): never {
  throw new InputError(
    model.path,
    `It differs from ${reference.path} in its ${what}.`,
    'Evaluate each on its own.',
  );
}

function pixelSettings({ folder }: Checkpoint): Record<string, unknown> {
  const path = join(folder, 'preprocessor_config.json');
  return isFile(path) ? readJsonObject(path) : {};
}

/** Saving a model again can turn 224 into {height: 224, width: 224}, and 0.5 into a list. */
function distinctValues(setting: unknown): string {
  return [...new Set(isRecord(setting) ? Object.values(setting) : [setting].flat())].join();
}

export function checkSameInputs(model: Checkpoint, reference: Checkpoint): void {
  const [ours, theirs] = [readVocabulary(model), readVocabulary(reference)];
  const clashes = ours?.filter((token, row) => (theirs?.[row] ?? token) !== token).length ?? 0;
  if (clashes > (ours?.length ?? 0) / 100) refuse(model, reference, 'tokenizer');

  const [a, b] = [pixelSettings(model), pixelSettings(reference)];
  const unlike = PIXEL_SETTINGS.find(
    (key) => key in a && key in b && distinctValues(a[key]) !== distinctValues(b[key]),
  );
  if (unlike) refuse(model, reference, `preprocessing (${unlike})`);
}

export function checkSameClasses(model: Checkpoint, reference: Checkpoint): void {
  const [ours, theirs] = [model, reference].map(({ config }) =>
    isRecord(config?.id2label) ? Object.values(config.id2label) : undefined,
  );
  if (!ours || !theirs) return;
  if (ours.length !== theirs.length)
    refuse(model, reference, `number of classes (${ours.length} against ${theirs.length})`);
  if (ours.some((name, index) => name !== theirs[index] && theirs.includes(name)))
    refuse(model, reference, 'order of classes');
}
