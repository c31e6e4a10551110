import type * as vscode from 'vscode';
import type { OpenModels } from './openModels';
import type { WorkerClient } from './workerClient';

/** What commands and panels share. */
export interface Services {
  extensionUri: vscode.Uri;
  log: vscode.LogOutputChannel;
  worker: WorkerClient;
  openModels: OpenModels;
}
