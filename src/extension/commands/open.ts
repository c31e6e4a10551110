import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import * as vscode from 'vscode';
import { pickModel } from '../pickers';
import type { Services } from '../services';
import { sampleFolder } from '../workspaceModels';

export async function openCheckpoint(services: Services, [chosen]: vscode.Uri[]): Promise<void> {
  const path = chosen?.fsPath ?? (await pickModel(services, 'Open a checkpoint'));
  if (path !== undefined)
    await services.openModels.open(await services.worker.request('locateModel', { path }));
}

export function openSample(services: Services): Promise<void> {
  return showSample(services, sampleFolder(services));
}

/** `npm start` leaves this file in the copy of the sample that it opens. */
export async function openMarkedSample(services: Services): Promise<void> {
  const folder = vscode.workspace.workspaceFolders?.[0].uri.fsPath;
  const marker = folder && join(folder, '.weightsmith-open-sample');
  if (!marker || !existsSync(marker)) return;
  rmSync(marker);
  await showSample(services, folder);
}

async function showSample({ openModels }: Services, folder: string): Promise<void> {
  await openModels.open(join(folder, 'base', 'model.safetensors'));
  await vscode.commands.executeCommand('workbench.view.extension.weightsmith');
  const message =
    'This small ViT has three experts, fine-tuned on flipped, faded and noisy images.';
  void vscode.window
    .showInformationMessage(message, 'Merge Them')
    .then((answer) => answer && vscode.commands.executeCommand('weightsmith.merge'));
}
