// The commands that prune, distill and adapt.
import type * as vscode from 'vscode';
import type { ReworkKind } from '../../protocol/recipe';
import { REWORK_WORDS } from '../../protocol/rework';
import { showPanel } from '../panels';
import { freshOutput, modelFor } from '../pickers';
import type { Services } from '../services';

export function reworking(
  kind: ReworkKind,
): (services: Services, chosen: vscode.Uri[]) => Promise<void> {
  const { verb, done } = REWORK_WORDS[kind];
  return async (services, chosen) => {
    const model = await modelFor(
      services,
      chosen,
      kind === 'distill' ? 'The teacher' : `The checkpoint to ${kind}`,
    );
    if (!model) return;
    const draft = {
      kind,
      model: model.path,
      data: model.data,
      out: freshOutput(`${model.label}-${done.toLowerCase()}`),
    };
    showPanel(services, `${verb} ${model.label}`, { panel: 'rework', draft });
  };
}
