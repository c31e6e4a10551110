// What a model ends in. The tensors say whether it has a head, and `architectures` says which.
import type { Task, Value } from '../types';
import { linear } from './layers';
import type { Module } from './module';
import type { Settings } from './settings';
import { lastToken, type Text } from './text';

export interface Ending {
  task: Task;
  value: Value;
  shape: (number | string)[];
}

/** Adds a model to the graph of `root`, the top of its checkpoint. */
export type Family = (root: Module, settings: Settings) => Ending;

function ending(task: Task, value: Value, width: number, perToken: boolean): Ending {
  return { task, value, shape: perToken ? ['batch', 'tokens', width] : ['batch', width] };
}

export function features(value: Value, width: number, perToken: boolean): Ending {
  return ending('features', value, width, perToken);
}

function declares(settings: Settings, head: RegExp): boolean {
  return settings.texts('architectures').some((name) => head.test(name));
}

/** Whether a classifier is one of whole texts. `guess` counts where the config does not say. */
export function classifiesTexts(settings: Settings, guess: boolean): boolean {
  return (
    !declares(settings, /ForTokenClassification$/) &&
    (guess || declares(settings, /ForSequenceClassification$/))
  );
}

export function classify(
  head: Module,
  settings: Settings,
  x: Value,
  width: number,
  task: Task = 'classification',
  bias = true,
): Ending {
  const classes = settings.section('id2label').keys().length || head.shapeOf('weight')[0];
  return ending(task, linear(head, x, width, classes, bias), classes, task !== 'classification');
}

/** Logits where the checkpoint has the classifier `name`, else the features themselves. */
export function classifyIfAble(
  body: Module,
  name: string,
  settings: Settings,
  x: Value,
  width: number,
  task?: Task,
): Ending {
  const head = body.beside(name);
  return head
    ? classify(head, settings, x, width, task)
    : features(x, width, task === 'token_classification');
}

export interface Decoder {
  body: Module;
  text: Text;
  hidden: Value;
  width: number;
  vocabulary: number;
  /** The input embedding, if the config ties the output to it. */
  tiedTo?: Module;
}

export function decoderHead(
  settings: Settings,
  { body, text, hidden, width, vocabulary, tiedTo }: Decoder,
): Ending {
  const classifier = body.beside('score') ?? body.beside('classifier');
  if (classifier) {
    if (!classifiesTexts(settings, !classifier.has('bias')))
      return classify(
        classifier,
        settings,
        hidden,
        width,
        'token_classification',
        classifier.has('bias'),
      );
    const padId = settings.has('pad_token_id') ? settings.number('pad_token_id') : undefined;
    return classify(
      classifier,
      settings,
      lastToken(body.builder, hidden, text, padId),
      width,
      'classification',
      false,
    );
  }
  // A stored output matrix counts even under a config that ties it, since a merge can untie the two.
  const stored = body.beside('lm_head');
  const predicts =
    declares(settings, /(ForCausalLM|LMHeadModel)$/) || (tiedTo && !settings.has('architectures'));
  if (!stored && !predicts) return features(hidden, width, true);
  const head = stored ?? tiedTo ?? body.head('lm_head');
  return ending('language_model', linear(head, hidden, width, vocabulary, false), vocabulary, true);
}
