// What an adapter changes in its base's config.json.
import { isRecord } from '../files';
import { inputEmbedding } from '../names';
import type { Checkpoint, ModelConfig } from '../types';
import type { AdapterConfig } from './config';

/** In an adapter that we extracted: the fine-tune's `HEAD_SETTINGS`, as JSON. */
export const HEAD_SETTINGS_KEY = 'weightsmith.head';
export const HEAD_SETTINGS = ['id2label', 'label2id', 'problem_type', 'pad_token_id'];

export const CLASS_OF_TASK = new Map([
  ['SEQ_CLS', 'ForSequenceClassification'],
  ['TOKEN_CLS', 'ForTokenClassification'],
  ['QUESTION_ANS', 'ForQuestionAnswering'],
]);
const CLASSIFIER = /^(classifier|score)(\.out_proj|\.\d+)?\.weight$/;

export function headSettingsIn(config: ModelConfig | undefined): ModelConfig {
  return Object.fromEntries(
    Object.entries(config ?? {}).filter(([key]) => HEAD_SETTINGS.includes(key)),
  );
}

function recordedSettings({ metadata, config }: Checkpoint): ModelConfig {
  try {
    const recorded: unknown = JSON.parse(metadata.get(HEAD_SETTINGS_KEY) ?? 'null');
    return headSettingsIn(isRecord(recorded) ? recorded : config);
  } catch {
    return {};
  }
}

function headChanges(
  view: Checkpoint,
  base: Checkpoint,
  adapter: Checkpoint,
  { task = '', modelClass }: AdapterConfig,
): ModelConfig {
  const ending = CLASS_OF_TASK.get(task);
  const own: unknown = [base.config?.architectures].flat()[0];
  const family = typeof own === 'string' && own.replace(/(For[A-Z]\w*|(LMHead)?Model)$/, '');
  const head = view.tensors.findLast(({ name }) => CLASSIFIER.test(name));
  const hasNewHead = view.tensors.length > base.tensors.length;
  const architecture = ending && family ? family + ending : hasNewHead && modelClass;
  const changes = recordedSettings(adapter);
  if (architecture) changes.architectures = [architecture];
  if (!head) return changes;
  const labels = changes.id2label ?? base.config?.id2label;
  // transformers takes a config without labels to have two.
  if ((isRecord(labels) ? Object.keys(labels).length : 2) === head.shape[0]) return changes;
  const names = Array.from({ length: head.shape[0] }, (_, index) => `LABEL_${index}`);
  return {
    ...changes,
    id2label: Object.fromEntries(names.entries()),
    label2id: Object.fromEntries(names.map((name, index) => [name, index])),
  };
}

export function configChangesOf(
  view: Checkpoint,
  base: Checkpoint,
  adapter: Checkpoint,
  config: AdapterConfig,
  untied: boolean,
): ModelConfig | undefined {
  const changes = headChanges(view, base, adapter, config);
  const [rows, baseRows] = [view, base].map((model) => inputEmbedding(model)?.shape[0]);
  if (rows !== baseRows) changes.vocab_size = rows;
  if (untied) changes.tie_word_embeddings = false;
  const real = Object.entries(changes).filter(
    ([key, value]) => JSON.stringify(value) !== JSON.stringify(base.config?.[key]),
  );
  return base.config && real.length > 0 ? Object.fromEntries(real) : undefined;
}
