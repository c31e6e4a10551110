import { haveSameBytes } from '../../checkpoint/copy';
import {
  inputEmbedding,
  matchTensors,
  mayBeTied,
  sameShape,
  type Counterparts,
} from '../../checkpoint/names';
import type { Checkpoint, Tensor } from '../../checkpoint/types';
import { isFloat } from '../../compute/dtypes';
import { InputError } from '../../protocol/errors';
import { formatList, formatShape } from '../../protocol/format';
import type { AlignedExpert } from './align';

export const FISHER_VERSION = 1;
/** Files made elsewhere lack the key, and are read as version 1. */
export const FISHER_METADATA_KEY = 'weightsmith.fisher';

/** The Fisher values for each of these tensors of the base. A frozen tensor may go without. */
export function alignFisher(
  expert: AlignedExpert,
  file: Checkpoint,
  merged: Tensor[],
): Counterparts {
  if (Number(file.metadata.get(FISHER_METADATA_KEY) ?? FISHER_VERSION) > FISHER_VERSION) {
    throw new InputError(
      file.path,
      'This Fisher file is from a newer Weightsmith.',
      'Update Weightsmith.',
    );
  }
  const inFile = matchTensors(expert.checkpoint, file);
  const embedding = inputEmbedding(expert.checkpoint);
  const aligned: Counterparts = new Map();
  const missing: string[] = [];
  const unlike: string[] = [];
  for (const ours of merged) {
    const theirs = expert.counterparts.get(ours);
    if (!theirs) continue;
    const values =
      inFile.get(theirs) ?? (mayBeTied(theirs, embedding) ? inFile.get(embedding) : undefined);
    if (!values) {
      if (!haveSameBytes(ours, theirs)) missing.push(theirs.name);
    } else if (isFloat(values.dtype) && (sameShape(values, theirs) || sameShape(values, ours))) {
      aligned.set(ours, values);
    } else {
      unlike.push(
        `${values.name} is ${values.dtype} ${formatShape(values.shape)}, not float ${formatShape(theirs.shape)}`,
      );
    }
  }
  const problems = [
    missing.length > 0 && `it lacks ${formatList(missing)}`,
    unlike.length > 0 && formatList(unlike),
  ].filter(Boolean);
  if (problems.length === 0) return aligned;
  throw new InputError(
    file.path,
    `These are not the Fisher values of ${expert.name}: ${problems.join('; ')}.`,
    "Give one Fisher file per expert, in the experts' order, with a value for every weight that changed.",
  );
}
