// JSON from files: measured before it is parsed, since a few bytes can stand for a large object.
import { checkLimit, LIMITS } from './limits';

const [QUOTE, BACKSLASH, COLON, COMMA] = Buffer.from('"\\:,');
const [OPEN_LIST, CLOSE_LIST, OPEN_OBJECT, CLOSE_OBJECT] = Buffer.from('[]{}');

/** Refuses JSON beyond the limits, and returns how many keys its top level has, repeats included. */
export function surveyJson(path: string, json: Uint8Array, onKey?: (keys: number) => void): number {
  let [keys, depth, containers, values] = [0, 0, 0, 0];
  for (let at = 0; at < json.length; at++) {
    const byte = json[at];
    if (byte === QUOTE) {
      for (at++; at < json.length && json[at] !== QUOTE; at++) if (json[at] === BACKSLASH) at++;
    } else if (byte === COMMA) checkLimit(path, ++values, LIMITS.jsonValues);
    else if (byte === OPEN_LIST || byte === OPEN_OBJECT) {
      checkLimit(path, ++depth, LIMITS.depth);
      checkLimit(path, ++containers, LIMITS.jsonContainers);
    } else if (byte === CLOSE_LIST || byte === CLOSE_OBJECT) depth = Math.max(0, depth - 1);
    else if (byte === COLON && depth === 1) {
      keys++;
      onKey?.(keys);
    }
  }
  return keys;
}

/** By hand, since a regular expression would take stack for every escape in a string. */
export function replaceOutsideStrings(
  text: string,
  token: RegExp,
  replace: (found: string) => string,
): string {
  const parts: string[] = [];
  for (let at = 0; at < text.length;) {
    const found = text.indexOf('"', at);
    const open = found < 0 ? text.length : found;
    let close = open + 1;
    while (close < text.length && text[close] !== '"') close += text[close] === '\\' ? 2 : 1;
    parts.push(text.slice(at, open).replace(token, replace), text.slice(open, close + 1));
    at = close + 1;
  }
  return parts.join('');
}

/** Python writes Infinity and NaN into JSON files. NaN becomes null. */
export function parsePythonJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    if (!/Infinity|NaN/.test(text)) throw error;
    return JSON.parse(
      replaceOutsideStrings(text, /Infinity|NaN/g, (word) => (word === 'NaN' ? 'null' : '1e999')),
    );
  }
}
