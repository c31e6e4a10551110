// JSON from files: measured before it is parsed, since a few bytes can stand for a large object.
import { checkLimit, LIMITS } from './limits';

/** The closing quote is optional, or every quote of an unfinished string would start a new search. */
export const JSON_STRING = String.raw`"[^"\\]*(?:\\[^][^"\\]*)*"?`;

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

/** Python writes Infinity and NaN into JSON files. NaN becomes null. */
export function parsePythonJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    if (!/Infinity|NaN/.test(text)) throw error;
    return JSON.parse(
      text.replace(new RegExp(`${JSON_STRING}|Infinity|NaN`, 'g'), (token) =>
        token === 'Infinity' ? '1e999' : token === 'NaN' ? 'null' : token,
      ),
    );
  }
}
