// Completion and hover.
import { readdirSync, type Dirent } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { stringify } from 'yaml';
import { isRecord } from '../../../checkpoint/files';
import { cachedHubNames, withHome } from '../../../checkpoint/reference';
import type { RecipeCompletion, RecipeCompletions, RecipeHover } from '../../../protocol/language';
import { valueAt } from '../document';
import { cursorAt, typingAt } from './cursor';
import { keyWords, namesModel, valueWords, type KeyWord } from './vocabulary';

const MOST_MODELS = 500;

function keyCompletion(
  { name, detail, help, opens, choices }: KeyWord,
  hasColon: boolean,
): RecipeCompletion {
  const ending = opens === 'list' ? ':\n  - ' : opens === 'map' ? ':\n  ' : ': ';
  return {
    label: name,
    kind: 'key',
    detail,
    help,
    insert: hasColon ? name : name + ending,
    continues:
      !hasColon &&
      (opens !== undefined || choices.length > 0 || /method$/.test(name) || namesModel([name])),
  };
}

function entriesOf(folder: string): Dirent[] {
  try {
    return readdirSync(folder, { withFileTypes: true });
  } catch {
    // A half-typed path leads nowhere yet.
    return [];
  }
}

/** Folders and weight files beside the recipe, and what the hub's cache holds. */
function modelCompletions(typed: string, file: string): RecipeCompletion[] {
  const model = typed.slice(0, typed.lastIndexOf('+') + 1);
  const folder = typed.slice(model.length, Math.max(model.length, typed.lastIndexOf('/') + 1));
  const local = entriesOf(resolve(dirname(file), withHome(folder)))
    .filter(
      (entry) =>
        !entry.name.startsWith('.') &&
        (!entry.isFile() || /\.(safetensors|onnx)$/i.test(entry.name)),
    )
    .map(({ name }) => ({ label: model + folder + name, detail: undefined }));
  const cached = cachedHubNames().map((name) => ({
    label: model + name,
    detail: 'Hugging Face cache',
  }));
  return [...local.slice(0, MOST_MODELS), ...cached].map((item) => ({
    ...item,
    kind: 'model',
    insert: stringify(item.label, { lineWidth: 0 }).trimEnd(),
  }));
}

export function completeRecipe(
  text: string,
  file: string,
  offset: number,
): RecipeCompletions | null {
  const cursor = typingAt(text, offset);
  if (!cursor) return null;
  const { path, part, range, contents, hasColon } = cursor;
  const models = (): RecipeCompletion[] => modelCompletions(text.slice(range[0], offset), file);
  if (part === 'value') {
    const values = valueWords(cursor, path).map(({ name, detail, help }): RecipeCompletion => ({
      label: name,
      kind: 'value',
      insert: name,
      detail,
      help,
    }));
    return { range, items: [...values, ...(namesModel(path) ? models() : [])] };
  }
  const parent = path.slice(0, -1);
  const map = valueAt(contents, parent);
  const present = isRecord(map) ? Object.keys(map) : [];
  const keys = keyWords(cursor, parent)
    .filter(({ name }) => !present.includes(name))
    .map((key) => keyCompletion(key, hasColon));
  // One of our experts may be a model's name alone.
  const isBareExpert = parent.at(-2) === 'experts' && present.length === 1 && !hasColon;
  return { range, items: [...keys, ...(isBareExpert ? models() : [])] };
}

export function hoverInRecipe(text: string, offset: number): RecipeHover | null {
  const cursor = cursorAt(text, offset);
  if (!cursor) return null;
  const { path, part, range, contents } = cursor;
  const word =
    part === 'key'
      ? keyWords(cursor, path.slice(0, -1)).find(({ name }) => name === path.at(-1))
      : valueWords(cursor, path).find(({ name }) => name === valueAt(contents, path));
  return word?.help ? { range, title: word.name, detail: word.detail, help: word.help } : null;
}
