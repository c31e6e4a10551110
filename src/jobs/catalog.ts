import { describeMethod, MERGE_METHODS } from '../methods/registry';
import type { MethodCatalog } from '../protocol/methods';
import { MERGE_OPTIONS } from './merge/options';

export function methodCatalog(): MethodCatalog {
  return { methods: MERGE_METHODS.map(describeMethod), mergeOptions: MERGE_OPTIONS };
}
