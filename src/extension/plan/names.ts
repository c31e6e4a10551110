// Where a new plan and its output are suggested to go.
import { existsSync } from 'node:fs';
import { basename, dirname, isAbsolute, join, relative } from 'node:path';
import * as vscode from 'vscode';
import type { FoundModel } from '../../protocol/api';
import { PLAN_ENDING } from '../../protocol/plan';
import { absolutePath, freshOutput } from '../pickers';

/** The folder from the top of the workspace, if it lies inside. */
function withinWorkspace(folder: string): string | undefined {
  const path = relative(absolutePath('.'), folder);
  return path.startsWith('..') || isAbsolute(path) ? undefined : path;
}

/** Beside the model, unless that is outside the workspace, as a download cache is. */
export function freshPlanFile({ family, label }: FoundModel): string {
  const folder = absolutePath(withinWorkspace(family) ?? '.');
  const taken = (path: string): boolean =>
    existsSync(path) ||
    vscode.workspace.textDocuments.some(({ uri, isDirty }) => isDirty && uri.fsPath === path);
  const stem = join(folder, basename(label));
  let path = stem + PLAN_ENDING;
  for (let copy = 2; taken(path); copy++) path = `${stem}-${copy}${PLAN_ENDING}`;
  return path;
}

export function outputFor(planFile: string): string {
  const folder = dirname(planFile);
  const name = `${basename(planFile).replace(/(\.quantize)?\.\w+$/, '')}-quantized`;
  return freshOutput(join(withinWorkspace(folder) ?? folder, name));
}
