// Running one model on data: for its score, or for its Fisher values.
import { dirname, join } from 'node:path';
import * as vscode from 'vscode';
import type { FisherReport } from '../../protocol/accuracy';
import type { FoundModel } from '../../protocol/api';
import { formatDuration, plural } from '../../protocol/format';
import { plainText } from '../messages';
import { showPanel } from '../panels';
import { modelFor, pickData } from '../pickers';
import { writeWithProgress } from '../running';
import type { Services } from '../services';

async function modelAndData(
  services: Services,
  chosen: vscode.Uri[],
  title: string,
): Promise<(FoundModel & { data: string }) | undefined> {
  const model = await modelFor(services, chosen, title);
  const data = model && (await pickData(services, model.path));
  return model && data ? { ...model, data } : undefined;
}

export async function evaluateCheckpoint(services: Services, chosen: vscode.Uri[]): Promise<void> {
  const picked = await modelAndData(services, chosen, 'The checkpoint to evaluate');
  if (!picked) return;
  const { path: model, label, data } = picked;
  showPanel(services, `Accuracy of ${label}`, {
    panel: 'accuracy',
    label,
    request: { model, data },
  });
}

export async function computeFisherValues(services: Services, chosen: vscode.Uri[]): Promise<void> {
  const picked = await modelAndData(
    services,
    chosen,
    'The checkpoint to compute Fisher values for',
  );
  if (!picked) return;
  // Under this name, the merge form finds it by itself.
  const usual = picked.path.replace(
    /\.(safetensors(\.index\.json)?|onnx)$/i,
    '.fisher.safetensors',
  );
  const defaultUri = vscode.Uri.file(
    usual === picked.path ? join(dirname(usual), 'fisher.safetensors') : usual,
  );
  const out = (await vscode.window.showSaveDialog({ title: 'Save the Fisher values', defaultUri }))
    ?.fsPath;
  if (out === undefined) return;
  // The save dialog has already asked about replacing.
  const request = { model: picked.path, data: picked.data, out, force: true };
  const { samples, seconds, notes } = await writeWithProgress<FisherReport>(
    services,
    { out },
    (call) => services.worker.request('runFisher', request, call),
  );
  await services.openModels.open(out);
  void vscode.window.showInformationMessage(
    plainText(
      [
        `Computed Fisher values from ${plural(samples, 'example')} in ${formatDuration(seconds)}.`,
        ...notes,
      ].join(' '),
    ),
  );
}
