import * as vscode from 'vscode';
import { messageOf } from '../protocol/errors';
import { formatBytes, formatShape, plural } from '../protocol/format';
import type { TensorInfo, TreeNode } from '../protocol/model';
import { plainText } from './messages';
import { formatGrid } from '../protocol/quantizedText';
import type { Services } from './services';

const SHOW_TENSOR = 'weightsmith.showTensor';

/** A node remembers its model, because the current one can change while children load. */
interface Layer extends TreeNode {
  path: string;
}

export function describeTensor({ dtype, shape, bytes, quantized }: TensorInfo): string {
  if (quantized)
    return `${formatGrid(quantized)} · ${formatShape(quantized.shape)} · ${formatBytes(bytes)}`;
  return `${dtype} · ${formatShape(shape)} · ${formatBytes(bytes)}`;
}

function itemOf({ id, path, label, tensor, tensorCount, bytes }: Layer): vscode.TreeItem {
  const { None, Collapsed } = vscode.TreeItemCollapsibleState;
  const item = new vscode.TreeItem(label || '(unnamed)', tensor ? None : Collapsed);
  item.id = `${path}\n${id}`;
  item.description = tensor
    ? describeTensor(tensor)
    : `${plural(tensorCount, 'tensor')} · ${formatBytes(bytes)}`;
  if (tensor) {
    item.tooltip = tensor.name;
    item.iconPath = new vscode.ThemeIcon(tensor.shape.length > 1 ? 'table' : 'symbol-array');
    item.command = { command: SHOW_TENSOR, title: 'Show Tensor', arguments: [path, tensor.name] };
  }
  return item;
}

/** The side bar's tree of the checkpoint that was looked at last. */
export function registerLayerView({ worker, openModels }: Services): vscode.Disposable {
  async function childrenOf(parent?: Layer): Promise<Layer[]> {
    const path = parent?.path ?? openModels.current;
    if (!parent) view.message = view.description = undefined;
    if (path === undefined) return [];
    try {
      const nodes = await worker.request('treeChildren', { path, node: parent?.id });
      if (!parent)
        view.description = (await worker.request('describeModels', { paths: [path] })).at(0)?.label;
      return nodes.map((node) => ({ ...node, path }));
    } catch (error) {
      view.message = plainText(messageOf(error));
      return [];
    }
  }
  const view: vscode.TreeView<Layer> = vscode.window.createTreeView('weightsmith.layers', {
    showCollapseAll: true,
    treeDataProvider: {
      onDidChangeTreeData: openModels.onDidChangeCurrent,
      getTreeItem: itemOf,
      getChildren: childrenOf,
    },
  });
  return vscode.Disposable.from(
    view,
    vscode.commands.registerCommand(SHOW_TENSOR, (path: string, tensor: string) =>
      openModels.open(path, tensor),
    ),
    openModels.onDidChangeCurrent(() =>
      vscode.commands.executeCommand(
        'setContext',
        'weightsmith.hasModel',
        openModels.current !== undefined,
      ),
    ),
  );
}
