import type { Checkpoint, ModelConfig } from '../../../checkpoint/types';
import type { Chart } from '../../../protocol/charts';
import type { MergeStep } from '../../../protocol/recipe';

export interface Retokenized {
  views: Map<Checkpoint, Checkpoint>;
  configEdits: ModelConfig;
  inputs: string[];
  notes: string[];
  warnings: string[];
  charts: Chart[];
  write(folder: string): void;
}

export async function retokenize(
  settings: Pick<MergeStep, 'tokenizer' | 'chat_template'>,
  _base: Checkpoint | undefined,
  _experts: Checkpoint[],
): Promise<Retokenized> {
  if (settings.tokenizer ?? settings.chat_template) throw new Error('Not written yet.');
  return {
    views: new Map(),
    configEdits: {},
    inputs: [],
    notes: [],
    warnings: [],
    charts: [],
    write: () => undefined,
  };
}
