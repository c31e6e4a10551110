import { AUTO_METHODS } from '../methods/auto';
import {
  describeMethod,
  MERGE_METHODS,
  QUANTIZE_METHODS,
  REWORK_METHODS,
} from '../methods/registry';
import type { MethodCatalog } from '../protocol/methods';
import { MERGE_DATA_OPTIONS, MERGE_OPTIONS } from './merge/options';
import { LAYER_OPTIONS, QUANTIZE_OPTIONS } from './quantize/options';
import { REWORK_OPTIONS } from './rework/options';
import { EVALUATION_OPTIONS } from './running/options';

export function methodCatalog(): MethodCatalog {
  return {
    methods: MERGE_METHODS.map(describeMethod),
    mergeOptions: MERGE_OPTIONS,
    dataOptions: MERGE_DATA_OPTIONS,
    evaluationOptions: EVALUATION_OPTIONS,
    quantizeMethods: QUANTIZE_METHODS.map(describeMethod),
    layerOptions: LAYER_OPTIONS,
    quantizeOptions: QUANTIZE_OPTIONS,
    reworkMethods: REWORK_METHODS.map(describeMethod),
    reworkOptions: REWORK_OPTIONS,
    automatic: AUTO_METHODS,
  };
}
