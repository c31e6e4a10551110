/** Keeps the few values that were used last. */
export class RecentCache<Value> {
  private readonly entries = new Map<string, Value>();

  constructor(private readonly capacity: number) {}

  get(key: string): Value | undefined {
    const value = this.entries.get(key);
    return value === undefined ? undefined : this.set(key, value);
  }

  set(key: string, value: Value): Value {
    this.entries.delete(key);
    this.entries.set(key, value);
    if (this.entries.size > this.capacity) this.entries.delete([...this.entries.keys()][0]);
    return value;
  }

  /** Only finished values are kept, so one caller's cancel never fails another's request. */
  async remember(key: string, compute: () => Value | Promise<Value>): Promise<Value> {
    return this.get(key) ?? this.set(key, await compute());
  }
}
