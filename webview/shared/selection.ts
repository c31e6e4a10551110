// Selecting rows as in any list: alone, with Ctrl or Cmd one more, with Shift a stretch.

export interface Selection {
  names: ReadonlySet<string>;
  /** The row that the keyboard acts on. */
  cursor?: string;
  /** Where a stretch starts. */
  anchor?: string;
}

export function selectionOf(name: string | undefined): Selection {
  return { names: new Set(name === undefined ? [] : [name]), cursor: name, anchor: name };
}

export function toggled({ names }: Selection, name: string): Selection {
  const next = new Set(names);
  if (!next.delete(name)) next.add(name);
  return { names: next, cursor: name, anchor: name };
}

/** `shown` are the rows' names as they are listed. */
export function stretched({ anchor }: Selection, name: string, shown: string[]): Selection {
  const [from, to] = [shown.indexOf(anchor ?? name), shown.indexOf(name)];
  if (from < 0) return selectionOf(name);
  const names = new Set(shown.slice(Math.min(from, to), Math.max(from, to) + 1));
  return { names, cursor: name, anchor: shown[from] };
}
