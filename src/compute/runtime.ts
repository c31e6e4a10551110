// The one place where onnxruntime is loaded.
import type * as Runtime from 'onnxruntime-node';
import { InputError, messageOf } from '../protocol/errors';

/** Failures reach the user as errors of ours, so the runtime need not print them too. */
const LOG_FATAL_ONLY = 4;

/** Loaded on first use: inspecting and merging work where its native library does not. */
export async function loadRuntime(): Promise<typeof Runtime> {
  try {
    const loaded = (await import('onnxruntime-node')) as typeof Runtime & {
      default?: typeof Runtime;
    };
    return loaded.default ?? loaded;
  } catch (error) {
    throw new InputError(
      'onnxruntime',
      `It does not load on this machine (${messageOf(error).split('\n')[0]}), so models cannot be run.`,
      `Install the Weightsmith package for ${process.platform}-${process.arch}, if there is one. Inspecting, merging and quantizing without data still work.`,
    );
  }
}

export function hasRuntime(): Promise<boolean> {
  return loadRuntime().then(
    () => true,
    () => false,
  );
}

/** Packing a model's weights pays only if it will run. */
export function optionsFor(threads: number, packs = true): Runtime.InferenceSession.SessionOptions {
  return {
    intraOpNumThreads: threads,
    interOpNumThreads: 1,
    logSeverityLevel: LOG_FATAL_ONLY,
    // Each session has threads of its own, which would spin on after a run and starve the next session's.
    extra: { session: { force_spinning_stop: '1', disable_prepacking: packs ? '0' : '1' } },
  };
}
