import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

/**
 * For a workspace whose tests train. The sample's models are too small to gain from more threads,
 * and onnxruntime's spin between steps, on cores that the browser and other test files need.
 */
export function useOneThread(workspace) {
  mkdirSync(join(workspace, '.vscode'), { recursive: true });
  writeFileSync(join(workspace, '.vscode', 'settings.json'), '{"weightsmith.threads": 1}');
}
