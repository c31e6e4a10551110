// Short ways to call the engine in this process.
import { join } from 'node:path';
import { expect } from 'vitest';
import { withReader } from '../../src/checkpoint/reader';
import { CHUNK } from '../../src/compute/memory';
import { inlinePool } from '../../src/compute/pool';
import { split, whole } from '../../src/compute/spans';
import { runRecipe } from '../../src/jobs/run';
import { InputError } from '../../src/protocol/errors';
import { mergeRecipe } from '../../src/protocol/recipe';
import { modelFile, readSafetensors } from './safetensors';
import { scratch } from './scratch';

export const context = { pool: inlinePool };

export function valuesOf(tensor) {
  return withReader((reader) =>
    [...split(whole(tensor.count), CHUNK)].flatMap((chunk) => [
      ...reader.readExact(tensor.source(), chunk),
    ]),
  );
}

/** Experts are paths or recipe entries. */
export function stepOf(method, base, experts, parameters = {}) {
  const entries = experts.map((model) => (typeof model === 'string' ? { model } : model));
  return { method, base, experts: entries, parameters };
}

export function mergeInto(out, step, force = false, how = {}) {
  return runRecipe({ recipe: mergeRecipe(step), out, force }, { ...context, ...how });
}

/** Merges into one safetensors file and reads it back. */
export async function merge(step) {
  const report = await mergeInto(join(scratch(), 'merged.safetensors'), step);
  return { report, ...readSafetensors(report.output) };
}

/** A step over models that hold the one tensor "w". */
export function vectorStep(method, { base, experts, fisher = [] }, parameters = {}) {
  const entries = experts.map((w, index) => ({
    model: modelFile({ w }, `expert${index}`),
    fisher: fisher[index] && modelFile({ w: fisher[index] }, 'fisher'),
  }));
  return stepOf(method, base && modelFile({ w: base }, 'base'), entries, parameters);
}

export async function mergeVectors(method, models, parameters = {}) {
  const { report, tensors } = await merge(vectorStep(method, models, parameters));
  return { report, values: tensors.w.values };
}

/** The message with which `work` turns its input down. Success, or any other error, fails. */
export async function refusal(work) {
  try {
    await (typeof work === 'function' ? work() : work);
  } catch (error) {
    if (error instanceof InputError) return error.message;
    throw error;
  }
  return expect.fail('The input was accepted.');
}
