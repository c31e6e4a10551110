// Patterns in which * matches anything. A regular expression could backtrack on one for ever.

/** `parts` is the pattern, split at its stars. */
export function fits(parts: string[], text: string): boolean {
  const [first, last] = [parts[0], parts[parts.length - 1]];
  if (parts.length === 1) return text === first;
  if (!text.startsWith(first)) return false;
  let at = first.length;
  for (const part of parts.slice(1, -1)) {
    at = text.indexOf(part, at);
    if (at < 0) return false;
    at += part.length;
  }
  return text.length - last.length >= at && text.endsWith(last);
}

/** Whether a name lies in a module that the pattern names, at any depth. */
export function inModule(pattern: string): (name: string) => boolean {
  const parts = `*.${pattern.trim()}.*`.split('*');
  return (name) => fits(parts, `.${name}.`);
}
