import * as vscode from 'vscode';
import { describeTensor } from '../layerView';
import { watchForLostFocus } from '../lists';
import { showFailure } from '../messages';
import type { Services } from '../services';

interface TensorItem extends vscode.QuickPickItem {
  tensor: string;
}

/** The worker does the searching, so a model with 100,000 tensors never fills the list. */
export function findTensor({ worker, openModels }: Services): void {
  const path = openModels.current;
  if (path === undefined) return;
  const picker = vscode.window.createQuickPick<TensorItem>();
  const search = async (query: string): Promise<void> => {
    const { matches } = await worker.request('searchTensors', { path, query });
    if (query !== picker.value) return;
    picker.items = matches.flatMap(({ label, tensor }) =>
      tensor
        ? { label, description: describeTensor(tensor), tensor: tensor.name, alwaysShow: true }
        : [],
    );
  };
  picker.placeholder = 'Part of a tensor name, or a dtype';
  picker.onDidChangeValue((query) => search(query).catch(showFailure));
  picker.onDidAccept(() => {
    const [item] = picker.selectedItems;
    picker.dispose();
    if (item) openModels.open(path, item.tensor).catch(showFailure);
  });
  const show = (): void => {
    picker.show();
    search(picker.value).catch(showFailure);
  };
  const lostFocus = watchForLostFocus();
  picker.onDidHide(() => (lostFocus() ? show() : picker.dispose()));
  show();
}
