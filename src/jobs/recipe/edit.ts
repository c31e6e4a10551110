// Reads and changes the text of a plan, keeping its comments, its layout and its other steps.

import {
  isAlias,
  isMap,
  isNode,
  isSeq,
  parseDocument,
  visit,
  YAMLMap,
  YAMLSeq,
  type Document,
} from 'yaml';
import { InputError } from '../../protocol/errors';
import type { Plan, PlanEdit } from '../../protocol/plan';
import type { LayerRule, QuantizeStep, Recipe } from '../../protocol/recipe';
import { parseRecipe } from './parse';
import { resolveBeside } from './read';

const STEP_KEYS = ['model', 'method', 'data', 'test_data', 'parameters', 'layers'];

function quantizeStepOf({ steps }: Recipe, file: string): { index: number; step: QuantizeStep } {
  for (const [index, { quantize }] of steps.entries())
    if (quantize) return { index, step: quantize };
  throw new InputError(file, 'This recipe has no quantize step.', 'Add one, or use Run Recipe.');
}

/** `file` is where the text is or will be saved. */
export function readPlan(text: string, file: string): Plan {
  const recipe = resolveBeside(parseRecipe(text, file), file);
  return { recipe, step: quantizeStepOf(recipe, file).step };
}

/** Writes out the aliases into and out of `part`, so that changing it changes nothing else. */
function unshare(document: Document, part: unknown): void {
  const inside = new Set<unknown>();
  if (isNode(part)) visit(part, { Node: (_, node) => void inside.add(node) });
  visit(document, {
    Alias(_, alias) {
      const target = alias.resolve(document);
      if (!target || !(inside.has(alias) || inside.has(target))) return undefined;
      const copy = document.createNode(target.toJS(document), { aliasDuplicateObjects: false });
      return Object.assign(copy, { comment: alias.comment, commentBefore: alias.commentBefore });
    },
  });
}

/** A value that is there is changed in place, which keeps its comment. */
function assign(map: YAMLMap, values: object): void {
  for (const [key, value] of Object.entries(values)) {
    if (value === null) map.delete(key);
    else if (value !== undefined && map.get(key) !== value) map.set(key, value);
  }
}

/** A rule keeps its node when it is moved, and when its pattern is changed where it stands. */
function assignRules(list: YAMLSeq, rules: LayerRule[]): void {
  const before = list.items.filter((item) => isMap(item));
  // The parser gives the comment above the first item to the list.
  if (before.length > 0 && list.commentBefore) {
    before[0].commentBefore = list.commentBefore;
    list.commentBefore = null;
  }
  const unused = new Set(before);
  const take = (node?: YAMLMap): YAMLMap | undefined =>
    node && unused.delete(node) ? node : undefined;
  const byPattern = new Map<unknown, YAMLMap[]>();
  for (const node of before)
    byPattern.set(node.get('match'), [...(byPattern.get(node.get('match')) ?? []), node]);
  const same = rules.map(({ match }) => take(byPattern.get(match)?.shift()));
  const onlyRenamed = rules.length === before.length && unused.size === 1;
  list.items = rules.map((rule, index) => {
    const node =
      same[index] ??
      take(onlyRenamed ? before[index] : undefined) ??
      Object.assign(new YAMLMap(), { flow: true });
    const dropped = Object.keys(node.toJSON() as object).map((key) => [key, null] as const);
    const kept = Object.entries(rule).filter(([, value]) => value !== undefined);
    assign(node, Object.fromEntries([...dropped, ...kept]));
    return node;
  });
}

/** Puts a key that was just added before those that usually follow it. */
function placeLastKey(step: YAMLMap): void {
  const ranks = step.items.map(({ key }) => STEP_KEYS.indexOf(String(key)));
  const place = ranks.findIndex((rank) => rank > ranks[ranks.length - 1]);
  if (place >= 0) step.items.splice(place, 0, ...step.items.splice(-1));
}

function change(step: YAMLMap, key: string, edit: PlanEdit): void {
  const present: unknown = step.get(key, true);
  if (key === 'parameters') {
    const map = isMap(present) ? present : new YAMLMap();
    assign(map, edit.parameters ?? {});
    assign(step, { parameters: map.items.length > 0 ? map : null });
  } else if (key === 'layers') {
    const list = isSeq(present) && present.items.length > 0 ? present : new YAMLSeq();
    assignRules(list, edit.layers ?? []);
    assign(step, { layers: list.items.length > 0 ? list : null });
  } else {
    assign(step, { [key]: edit[key as keyof PlanEdit] });
  }
  if (present === undefined && step.has(key)) placeLastKey(step);
}

export function editPlan(text: string, file: string, edit: PlanEdit): string {
  const { index } = quantizeStepOf(parseRecipe(text, file), file);
  const document: Document = parseDocument(text, { merge: true, uniqueKeys: false });
  const path = ['steps', index, 'quantize'];
  if (isAlias(document.getIn(path, true))) unshare(document, document.getIn(path, true));
  const step = document.getIn(path, true);
  if (!isMap(step) || step.items.some(({ key }) => !STEP_KEYS.includes(String(key)))) {
    throw new InputError(
      file,
      'Its quantize step is put together from other parts of the file.',
      'Edit it as text.',
    );
  }
  for (const key of STEP_KEYS.filter((name) => name in edit)) {
    unshare(document, step.get(key, true));
    change(step, key, edit);
  }
  const edited = document.toString({
    lineWidth: 0,
    indentSeq: !/^steps:.*\r?\n(#.*\r?\n)*-/m.test(text),
  });
  return text.includes('\r\n') ? edited.replace(/\r?\n/g, '\r\n') : edited;
}
