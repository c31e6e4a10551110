// A node's attributes by type. Each reader gives undefined for one that is absent.
import type { Node } from './types';

export function intOf({ attributes }: Node, name: string): number | undefined {
  const value = attributes[name];
  return typeof value === 'number' ? value : undefined;
}

export function intsOf({ attributes }: Node, name: string): number[] | undefined {
  const value = attributes[name];
  return Array.isArray(value) ? value : undefined;
}

export function floatOf({ attributes }: Node, name: string): number | undefined {
  const value = attributes[name];
  return typeof value === 'object' && 'float' in value ? value.float : undefined;
}

export function textOf({ attributes }: Node, name: string): string | undefined {
  const value = attributes[name];
  return typeof value === 'string' ? value : undefined;
}
