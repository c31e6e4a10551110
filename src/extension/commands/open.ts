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

export async function openSample(services: Services): Promise<void> {
  await services.openModels.open(join(sampleFolder(services), 'base', 'model.safetensors'));
  await vscode.commands.executeCommand('workbench.view.extension.weightsmith');
  const message =
    'This small ViT has three experts, fine-tuned on flipped, faded and noisy images.';
  void vscode.window
    .showInformationMessage(message, 'Merge Them')
    .then((answer) => answer && vscode.commands.executeCommand('weightsmith.merge'));
}
