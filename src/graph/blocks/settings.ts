import type { ModelConfig } from '../../checkpoint/types';
import { InputError } from '../../protocol/errors';

export const NAME_AN_EXPORT =
  'An ONNX export of the model can be named with --set graph=FILE.onnx.';

function isCount(value: unknown): value is number {
  return Number.isSafeInteger(value) && Number(value) > 0;
}

/**
 * Checked reading of a config. A field that is absent or null takes the fallback, which is the
 * default in transformers: it leaves defaults out of the files it writes.
 */
export class Settings {
  constructor(
    private readonly path: string,
    private readonly fields: ModelConfig,
    private readonly prefix = '',
  ) {}

  has(key: string): boolean {
    return (this.fields[key] ?? null) !== null;
  }

  /** Some fields are switched off by null, and have a default that is on. */
  isNull(key: string): boolean {
    return this.fields[key] === null;
  }

  count(key: string, fallback?: number): number {
    return this.read(key, fallback, 'a whole number above zero', isCount);
  }

  counts(key: string, fallback?: number[]): number[] {
    return this.read(
      key,
      fallback,
      'a list of whole numbers above zero',
      (value) => Array.isArray(value) && value.length > 0 && value.every(isCount),
    );
  }

  /** Height and width, which one number may stand for. */
  pair(key: string, fallback: number): number[] {
    if (!Array.isArray(this.fields[key])) return Array<number>(2).fill(this.count(key, fallback));
    return this.read<number[]>(
      key,
      undefined,
      'one size or two',
      () => this.counts(key).length === 2,
    );
  }

  number(key: string, fallback?: number): number {
    return this.read(key, fallback, 'a number', Number.isFinite);
  }

  flag(key: string, fallback: boolean): boolean {
    return this.read(key, fallback, 'true or false', (value) => typeof value === 'boolean');
  }

  text(key: string, fallback?: string): string {
    return this.read(key, fallback, 'text', (value) => typeof value === 'string');
  }

  texts(key: string): string[] {
    return this.read<string[]>(
      key,
      [],
      'a list of names',
      (value) => Array.isArray(value) && value.every((entry) => typeof entry === 'string'),
    );
  }

  /** A nested object; empty where there is none. */
  section(key: string): Settings {
    const fields = this.read<ModelConfig>(
      key,
      {},
      'an object',
      (value) => typeof value === 'object' && !Array.isArray(value),
    );
    return new Settings(this.path, fields, `${this.prefix}${key}.`);
  }

  keys(): string[] {
    return Object.keys(this.fields);
  }

  /** The entry of `options` that a field names. */
  choice<T>(key: string, options: Record<string, T>, fallback?: string): T {
    const name = this.text(key, fallback);
    if (!Object.hasOwn(options, name)) throw this.unsupported(key, Object.keys(options).join(', '));
    return options[name];
  }

  /** Refuses an option that changes the result unless it is absent or has the one value we build. */
  only(key: string, supported: string | number | boolean): void {
    if (this.has(key) && this.fields[key] !== supported)
      throw this.unsupported(key, String(supported));
  }

  unsupported(key: string, supported: string): InputError {
    const problem = `Weightsmith cannot build a model whose ${this.prefix}${key} is ${JSON.stringify(this.fields[key])}.`;
    return new InputError(this.path, problem, `Supported: ${supported}. ${NAME_AN_EXPORT}`);
  }

  invalid(key: string, expected: string): InputError {
    const found = this.has(key) ? JSON.stringify(this.fields[key]) : 'missing';
    const problem = `${this.prefix}${key} is ${found}, but it must be ${expected}.`;
    return new InputError(
      this.path,
      problem,
      'Use the config.json that was saved with these weights.',
    );
  }

  /** A count that has to divide another, as attention heads do. */
  divisor(key: string, fallback: number, total: number): number {
    const count = this.count(key, fallback);
    if (total % count !== 0) throw this.invalid(key, `a divisor of ${total}`);
    return count;
  }

  private read<T>(
    key: string,
    fallback: T | undefined,
    expected: string,
    accepts: (value: unknown) => boolean,
  ): T {
    const value = this.fields[key] ?? fallback;
    if (value === undefined || !accepts(value)) throw this.invalid(key, expected);
    return value as T;
  }
}
