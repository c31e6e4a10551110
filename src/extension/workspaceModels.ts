// Finds the models and the data that the user is likely to mean.
import * as vscode from 'vscode';
import type { FoundModel } from '../protocol/api';
import type { Services } from './services';

export function sampleFolder({ extensionUri }: Services): string {
  return vscode.Uri.joinPath(extensionUri, 'media', 'sample').fsPath;
}

function workspaceFolders(): string[] {
  return (vscode.workspace.workspaceFolders ?? []).map(({ uri }) => uri.fsPath);
}

export function findData({ worker }: Services): Promise<string[]> {
  return worker.request('findData', { under: workspaceFolders() });
}

/** Those in the workspace and in open editors, and the sample's while it is open. */
export function findModels(services: Services): Promise<FoundModel[]> {
  const { paths } = services.openModels;
  const under = workspaceFolders();
  const sample = sampleFolder(services);
  if (paths.some((path) => path.startsWith(sample))) under.push(sample);
  return services.worker.request('describeModels', { paths, under });
}

/** The models behind files and folders that the user chose, in that order. */
export async function modelsAt(
  { worker }: Services,
  uris: readonly vscode.Uri[],
): Promise<FoundModel[]> {
  const models = new Map<string, FoundModel>();
  for (const { fsPath } of uris) {
    const path = await worker.request('locateModel', { path: fsPath });
    for (const model of await worker.request('describeModels', { paths: [path] }))
      models.set(model.path, model);
  }
  return [...models.values()];
}

export const BASE_NAME = /^(base|pretrained)([-_.]?model)?$/i;

/** Only where the names leave no doubt: a wrong base gives a wrong merge without any error. */
export function evidentBase(models: FoundModel[]): FoundModel | undefined {
  const whole = models.filter(({ adapter }) => !adapter);
  if (whole.length === 1 && models.length > 1) return whole[0];
  const named = whole.filter(({ label }) => BASE_NAME.test(label));
  if (named.length === 1) return named[0];
  const startsAllOthers = (model: FoundModel): boolean =>
    models.every((other) => other === model || other.label.startsWith(`${model.label}-`));
  return models.length > 1 ? whole.find(startsAllOthers) : undefined;
}
