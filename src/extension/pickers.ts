import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { basename, dirname, resolve } from 'node:path';
import * as vscode from 'vscode';
import type { FormExpert, FoundModel } from '../protocol/api';
import { pickOne } from './lists';
import type { Services } from './services';
import { findData, findModels, modelsAt } from './workspaceModels';

interface ModelItem extends vscode.QuickPickItem {
  /** Absent on the item that opens a file dialog. */
  model?: FoundModel;
}

const BROWSE_FILES: ModelItem = { label: '$(file) Browse for a file…', alwaysShow: true };
// Windows and Linux cannot offer files and folders in one dialog.
const BROWSE_FOLDERS: ModelItem = {
  label: '$(folder-opened) Browse for a folder…',
  alwaysShow: true,
};

const FOLDERS_ONLY = { canSelectFolders: true, canSelectFiles: false };

/** Relative paths start at the workspace, or at the home folder without one. */
export function absolutePath(path: string): string {
  const start = vscode.workspace.workspaceFolders?.[0].uri.fsPath ?? homedir();
  return resolve(start, path.replace(/^~(?=$|[\\/])/, homedir()));
}

/** An output path that is still free. */
export function freshOutput(stem = 'merged'): string {
  let name = stem;
  for (let copy = 2; existsSync(absolutePath(name)); copy++) name = `${stem}-${copy}`;
  return name;
}

function itemOf(model: FoundModel): ModelItem {
  const description =
    vscode.workspace.asRelativePath(model.path) +
    (model.adapter ? ' · LoRA adapter' : '') +
    (model.fisher ? ' · with Fisher values' : '');
  return { label: model.label, description, model };
}

async function browse(
  services: Services,
  item: ModelItem,
  title: string,
  canSelectMany: boolean,
): Promise<FoundModel[]> {
  const kind =
    item === BROWSE_FOLDERS
      ? FOLDERS_ONLY
      : { filters: { Checkpoints: ['safetensors', 'onnx', 'json'] } };
  return modelsAt(
    services,
    (await vscode.window.showOpenDialog({ title, canSelectMany, ...kind })) ?? [],
  );
}

async function itemsExcept(services: Services, except: string[]): Promise<ModelItem[]> {
  return [
    ...(await findModels(services)).filter(({ path }) => !except.includes(path)).map(itemOf),
    BROWSE_FILES,
    BROWSE_FOLDERS,
  ];
}

export async function pickModel(
  services: Services,
  title: string,
  except: string[] = [],
): Promise<string | undefined> {
  const picked = await pickOne(itemsExcept(services, except), {
    title,
    matchOnDescription: true,
  });
  if (!picked) return undefined;
  return (picked.model ?? (await browse(services, picked, title, false)).at(0))?.path;
}

/** The model that a command was invoked on, or else the one that the user picks. */
export async function modelFor(
  services: Services,
  chosen: vscode.Uri[],
  title: string,
): Promise<FoundModel | undefined> {
  const path = chosen.at(0)?.fsPath ?? (await pickModel(services, title));
  return path === undefined ? undefined : (await modelsAt(services, [vscode.Uri.file(path)])).at(0);
}

export function expertOf({ path, fisher, data }: FoundModel): FormExpert {
  return { model: path, fisher, data };
}

export async function pickExperts(services: Services, except: string[]): Promise<FormExpert[]> {
  const title = 'The fine-tuned experts';
  const options = { title, canPickMany: true, matchOnDescription: true } as const;
  const picked = (await vscode.window.showQuickPick(itemsExcept(services, except), options)) ?? [];
  const models: FoundModel[] = [];
  for (const item of picked)
    models.push(...(item.model ? [item.model] : await browse(services, item, title, true)));
  return models.map(expertOf);
}

export async function pickFisher(expert: string): Promise<string | null> {
  const picked = await vscode.window.showOpenDialog({
    title: `The Fisher values of ${basename(dirname(expert))}/${basename(expert)}`,
    defaultUri: vscode.Uri.file(dirname(expert)),
    filters: { 'Fisher values': ['safetensors', 'json'] },
  });
  return picked?.[0].fsPath ?? null;
}

/** Offers the test data that lies beside any known model, this one's first, and then the workspace's other data. */
export async function pickData(services: Services, model: string): Promise<string | null> {
  const title = `Examples to run ${basename(dirname(model))}/${basename(model)} on`;
  const [models, others] = await Promise.all([findModels(services), findData(services)]);
  models.sort((a, b) => Number(b.path === model) - Number(a.path === model));
  const paths = new Set([...models.flatMap(({ data }) => data ?? []), ...others]);
  const nearby = [...paths].map((data) => ({ label: vscode.workspace.asRelativePath(data), data }));
  const picked = await pickOne<vscode.QuickPickItem & { data?: string }>(
    [...nearby, BROWSE_FILES, BROWSE_FOLDERS],
    { title },
  );
  if (!picked || picked.data) return picked?.data ?? null;
  return (
    (
      await vscode.window.showOpenDialog({ title, ...(picked === BROWSE_FOLDERS && FOLDERS_ONLY) })
    )?.[0].fsPath ?? null
  );
}

export async function pickOutput(current: string): Promise<string | null> {
  const picked = await vscode.window.showSaveDialog({
    title: 'The output: a folder, or one .safetensors or .onnx file',
    defaultUri: vscode.Uri.file(absolutePath(current)),
  });
  return picked?.fsPath ?? null;
}
