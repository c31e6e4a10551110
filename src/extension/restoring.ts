// Brings back the panels that were open when the window was reloaded or closed.
import * as vscode from 'vscode';
import type { PanelStart } from '../protocol/api';
import { adoptPanel } from './panels';
import type { Services } from './services';

/** Checkpoints and plans are documents, which the editor restores by itself. */
const PANELS = ['merge', 'conflicts', 'extraction', 'experts', 'rework', 'accuracy', 'diff'];

export function registerRestoring(services: Services): vscode.Disposable {
  const serializer: vscode.WebviewPanelSerializer = {
    async deserializeWebviewPanel(panel, state) {
      const { data } = (await import('../protocol/requests')).keptState.safeParse(state);
      if (data) adoptPanel(services, panel, data.start as PanelStart);
      else panel.dispose();
    },
  };
  return vscode.Disposable.from(
    ...PANELS.map((name) =>
      vscode.window.registerWebviewPanelSerializer(`weightsmith.${name}`, serializer),
    ),
  );
}
