// A merge's `tokenizer` and `chat_template`: views with the output's rows, and the files to match.
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { isFile } from '../../../checkpoint/files';
import { sideFile } from '../../../checkpoint/sideFile';
import type { Checkpoint, ModelConfig } from '../../../checkpoint/types';
import type { Chart } from '../../../protocol/charts';
import type { MergeStep } from '../../../protocol/recipe';
import { GENERATION_CONFIG_FILE, TOKENIZER_FILES } from '../../sideFiles';
import { chooseChatTemplate, writeChatTemplate } from './chat';
import { matchByToken } from './match';

export interface Retokenized {
  /** A model without a view is used as it is. */
  views: Map<Checkpoint, Checkpoint>;
  /** For `writeConfig`. */
  configEdits: ModelConfig;
  /** The files that were read, besides the weights of the merged models. */
  inputs: string[];
  notes: string[];
  warnings: string[];
  charts: Chart[];
  /** Replaces what was copied into an output folder from the models. */
  write(folder: string): void;
}

function filesOf(model: Checkpoint, names: string[]): string[] {
  return names.map((name) => sideFile(model, name)).filter(isFile);
}

export async function retokenize(
  { tokenizer, chat_template: chat }: Pick<MergeStep, 'tokenizer' | 'chat_template'>,
  base: Checkpoint | undefined,
  experts: Checkpoint[],
): Promise<Retokenized> {
  const models = [...new Set([...(base ? [base] : []), ...experts])];
  const [notes, warnings]: string[][] = [[], []];
  const template = chat ? chooseChatTemplate(chat, models, notes, warnings) : undefined;
  const matched = tokenizer && (await matchByToken(tokenizer, base, models));
  if (template && !matched && models.every((model) => filesOf(model, TOKENIZER_FILES).length === 0))
    warnings.push(
      'None of the models has a tokenizer, so the chat template is stored without one.',
    );

  const lenders = matched?.lenders ?? [];
  const inputs = [
    ...(matched || chat ? [...models, ...lenders] : []).flatMap((model) =>
      filesOf(model, [...TOKENIZER_FILES, GENERATION_CONFIG_FILE]),
    ),
    ...(matched
      ? TOKENIZER_FILES.map((name) => join(matched.source.folder, name)).filter(isFile)
      : []),
    ...lenders.flatMap(({ stamps }) => [...stamps.keys()]),
  ];
  return {
    views: matched?.views ?? new Map<Checkpoint, Checkpoint>(),
    configEdits: matched?.configEdits ?? {},
    inputs: [...new Set(inputs)],
    notes: [...(matched?.notes ?? []), ...notes],
    warnings: [...(matched?.warnings ?? []), ...warnings],
    charts: matched?.charts ?? [],
    write(folder) {
      for (const name of matched ? TOKENIZER_FILES : [])
        rmSync(join(folder, name), { force: true });
      for (const [name, contents] of matched?.files ?? [])
        writeFileSync(join(folder, name), contents);
      if (template) writeChatTemplate(template, folder);
    },
  };
}
