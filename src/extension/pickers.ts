import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { basename, dirname, resolve } from 'node:path';
import * as vscode from 'vscode';
import type { FoundModel } from '../protocol/api';
import type { ExpertEntry } from '../protocol/recipe';
import type { Services } from './services';
import { findModels, modelsAt } from './workspaceModels';

interface ModelItem extends vscode.QuickPickItem {
  /** Absent on the item that opens a file dialog. */
  model?: FoundModel;
}

const BROWSE: ModelItem = { label: '$(folder-opened) Browse…', alwaysShow: true };

/** Relative paths start at the workspace, or at the home folder without one. */
export function absolutePath(path: string): string {
  const start = vscode.workspace.workspaceFolders?.[0].uri.fsPath ?? homedir();
  return resolve(start, path.replace(/^~(?=$|[\\/])/, homedir()));
}

/** An output path that is still free. */
export function freshOutput(): string {
  let name = 'merged';
  for (let copy = 2; existsSync(absolutePath(name)); copy++) name = `merged-${copy}`;
  return name;
}

function itemOf(model: FoundModel): ModelItem {
  const description =
    vscode.workspace.asRelativePath(model.path) + (model.fisher ? ' · with Fisher values' : '');
  return { label: model.label, description, model };
}

async function browse(
  services: Services,
  title: string,
  canSelectMany: boolean,
): Promise<FoundModel[]> {
  const filters = { Checkpoints: ['safetensors', 'onnx', 'json'] };
  return modelsAt(
    services,
    (await vscode.window.showOpenDialog({ title, canSelectMany, filters })) ?? [],
  );
}

async function itemsExcept(services: Services, except: string[]): Promise<ModelItem[]> {
  return [
    ...(await findModels(services)).filter(({ path }) => !except.includes(path)).map(itemOf),
    BROWSE,
  ];
}

export async function pickModel(
  services: Services,
  title: string,
  except: string[] = [],
): Promise<string | undefined> {
  const picked = await vscode.window.showQuickPick(itemsExcept(services, except), {
    title,
    matchOnDescription: true,
  });
  if (!picked) return undefined;
  return (picked.model ?? (await browse(services, title, false)).at(0))?.path;
}

export function expertOf({ path, fisher }: FoundModel): ExpertEntry {
  return { model: path, fisher };
}

export async function pickExperts(services: Services, except: string[]): Promise<ExpertEntry[]> {
  const title = 'The fine-tuned experts';
  const options = { title, canPickMany: true, matchOnDescription: true } as const;
  const picked = (await vscode.window.showQuickPick(itemsExcept(services, except), options)) ?? [];
  const browsed = picked.some(({ model }) => !model) ? await browse(services, title, true) : [];
  return [...picked.flatMap(({ model }) => model ?? []), ...browsed].map(expertOf);
}

export async function pickFisher(expert: string): Promise<string | null> {
  const picked = await vscode.window.showOpenDialog({
    title: `The Fisher values of ${basename(dirname(expert))}/${basename(expert)}`,
    defaultUri: vscode.Uri.file(dirname(expert)),
    filters: { 'Fisher values': ['safetensors', 'json'] },
  });
  return picked?.[0].fsPath ?? null;
}

export async function pickOutput(current: string): Promise<string | null> {
  const picked = await vscode.window.showSaveDialog({
    title: 'The output: a folder, or one .safetensors or .onnx file',
    defaultUri: vscode.Uri.file(absolutePath(current)),
  });
  return picked?.fsPath ?? null;
}
