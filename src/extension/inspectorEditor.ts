import * as vscode from 'vscode';
import { EDITOR_TYPE, type Inspector } from './openModels';
import { connectPanel } from './panels';
import type { Services } from './services';

/** The editor for checkpoint files. The document is only a path: the worker does all the reading. */
export function registerInspector(services: Services): vscode.Disposable {
  const { openModels } = services;
  const provider: vscode.CustomReadonlyEditorProvider = {
    openCustomDocument: (uri) => ({ uri, dispose: () => undefined }),
    resolveCustomEditor({ uri }, panel) {
      const path = uri.fsPath;
      // Also part of the start, for a page that is still loading when a tensor is asked for.
      let tensor: string | undefined;
      const channel = connectPanel(services, panel, () => ({ panel: 'inspector', path, tensor }));
      const inspector: Inspector = {
        path,

        showTensor(name) {
          tensor = name;
          channel.request('showTensor', { tensor }).catch(() => undefined);
        },
      };
      openModels.focus(inspector);
      panel.onDidChangeViewState(() => panel.active && openModels.focus(inspector));
      panel.onDidDispose(() => openModels.remove(inspector));
    },
  };
  return vscode.window.registerCustomEditorProvider(EDITOR_TYPE, provider, {
    supportsMultipleEditorsPerDocument: true,
    webviewOptions: { retainContextWhenHidden: true },
  });
}
