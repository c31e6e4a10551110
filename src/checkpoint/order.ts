/** Sorts as people count, so that layer 2 comes before layer 10. */
export function inNaturalOrder<T>(items: readonly T[], nameOf: (item: T) => string): T[] {
  // A number prefixed with its length sorts as text, which is far quicker than a collator.
  const keyOf = (name: string): string =>
    name.replace(
      /\d+/g,
      (digits) => String.fromCharCode(0x30 + Math.min(digits.length, 9)) + digits,
    );
  return items
    .map((item) => ({ item, key: keyOf(nameOf(item)) }))
    .sort((a, b) => (a.key < b.key ? -1 : a.key > b.key ? 1 : 0))
    .map(({ item }) => item);
}
