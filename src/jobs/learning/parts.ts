// The files that a method leaves beside its model.
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { PARTS_FOLDER, writePart } from '../../checkpoint/parts';
import type { Deliverable } from '../../methods/learning';

export function writeParts(output: string, files: Deliverable[]): void {
  for (const file of files) {
    const path = join(output, PARTS_FOLDER, file.file);
    mkdirSync(join(output, PARTS_FOLDER), { recursive: true });
    if ('bytes' in file) writeFileSync(path, file.bytes);
    else writePart(path, file.kind, file.contents);
  }
}

export function noPlaceFor(files: Deliverable[]): string {
  return `One file has no place for ${files.map(({ file }) => file).join(', ')}. Name a folder to keep them.`;
}
