// Finds what an earlier merge worked out, and checks that it belongs to these models.
import { createHash } from 'node:crypto';
import { join } from 'node:path';
import { isFile, statIfPresent } from '../../../checkpoint/files';
import { openPart, PARTS_FOLDER, type Part } from '../../../checkpoint/parts';
import { bytesOf } from '../../../graph/elementTypes';
import type { Value } from '../../../graph/types';
import { InputError } from '../../../protocol/errors';
import type { LateReader } from './activations';
import type { Expert } from './lesson';

export async function fingerprint(names: Iterable<Value>, read: LateReader): Promise<string> {
  const hash = createHash('sha256');
  for (const name of [...names].sort()) hash.update(bytesOf({ data: await read(name) }));
  return hash.digest('hex');
}

export function fileFor({ name }: Pick<Expert, 'name'>, kind: string): string {
  return `${name}.${kind}.safetensors`;
}

/**
 * `reuse` is one file for all experts, or a folder or an output with a file for some. `expected` are
 * the facts that each expert's file has to have.
 */
export async function findReusable(
  reuse: string | undefined,
  experts: Expert[],
  kind: string,
  expected: Record<string, unknown>[],
): Promise<(Part | undefined)[]> {
  if (reuse === undefined) return [];
  const parts: (Part | undefined)[] = [];
  for (const [at, expert] of experts.entries()) {
    const file = fileFor(expert, kind);
    const path = [reuse, join(reuse, file), join(reuse, PARTS_FOLDER, file)].find(isFile);
    const part = path === undefined ? undefined : await openPart(path, kind);
    const unlike = Object.entries(part ? expected[at] : {}).find(
      ([key, value]) => JSON.stringify(part?.facts[key]) !== JSON.stringify(value),
    );
    if (part && unlike)
      throw new InputError(
        part.path,
        `These ${kind} do not fit ${expert.name}: they differ in their ${unlike[0]}.`,
        'Use those of the same models and settings, or leave reuse unset.',
      );
    parts.push(part);
  }
  if (parts.some(Boolean)) return parts;
  throw new InputError(
    reuse,
    statIfPresent(reuse)
      ? `It has no ${fileFor(experts[0], kind)}, nor such a file for any other expert.`
      : 'There is no such file or folder.',
    'Name the output of an earlier merge of these experts.',
  );
}
