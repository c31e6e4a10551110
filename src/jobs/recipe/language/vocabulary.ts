// The words that make sense at a place in a recipe, with what each means.
import { describeDomain } from '../../../methods/parameters';
import type { Explanation } from '../../../protocol/language';
import type { MethodInfo, ParameterSpec } from '../../../protocol/methods';
import { LAYER_OPTIONS } from '../../quantize/options';
import { declaredIn } from '../declared';
import { keysAt, type Dialect, type Key, type Path } from '../keys';

export interface Source {
  contents: unknown;
  dialect: Dialect;
}

export type Word = Explanation & { name: string };
export type KeyWord = Word & Pick<Key, 'choices' | 'opens'>;

const MODEL_KEYS = [
  'model',
  'student',
  'base',
  'base_model',
  'lora',
  'against',
  'source',
  'tokenizer_source',
];

function isSame(a: Path, b: Path): boolean {
  return a.length === b.length && a.every((key, at) => key === b[at]);
}

export function namesModel(path: Path): boolean {
  return MODEL_KEYS.includes(String(path.at(-1))) || path.at(-2) === 'experts';
}

function parameterWord(spec: ParameterSpec): KeyWord {
  const { name, help, type, choices = [], default: byDefault } = spec;
  return {
    name,
    help,
    detail: describeDomain(spec) + (byDefault === undefined ? '' : `; by default ${byDefault}`),
    choices: type === 'boolean' ? ['true', 'false'] : choices,
  };
}

function methodWord({ id, title, purpose, citation, parameters }: MethodInfo): Word {
  const names = parameters.map(({ name }) => name).join(', ');
  return {
    name: id,
    detail: title,
    help: [purpose, names && `Parameters: ${names}.`, citation].filter(Boolean).join('\n\n'),
  };
}

/** The keys of the map at `path`. */
export function keyWords({ contents, dialect }: Source, path: Path): KeyWord[] {
  const place = declaredIn(contents, dialect).parameters.find((each) => isSame(each.path, path));
  if (place) return place.specs.map(parameterWord);
  return keysAt(dialect, path).map((key) => {
    const option = key.help ? undefined : LAYER_OPTIONS.find(({ name }) => name === key.name);
    return option ? parameterWord(option) : key;
  });
}

/** The values of the key at `path`, where there are only a few. */
export function valueWords(source: Source, path: Path): Word[] {
  const place = declaredIn(source.contents, source.dialect).methods.find((each) =>
    isSame(each.path, path),
  );
  if (place) return place.methods.map(methodWord);
  const key = keyWords(source, path.slice(0, -1)).find(({ name }) => name === path.at(-1));
  return key?.choices.map((name) => ({ name })) ?? [];
}
