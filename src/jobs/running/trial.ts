// Runs what was written: to see that it loads, how fast it is, and what it scores.
import { basename } from 'node:path';
import { openCheckpoint } from '../../checkpoint/open';
import { floatView } from '../../checkpoint/quantized';
import type { Context } from '../../compute/context';
import { elementCount } from '../../compute/dtypes';
import { pause } from '../../compute/pause';
import type { Examples } from '../../data/batches';
import type { Predictor } from '../../evaluate/predict';
import { spread } from '../../evaluate/samples';
import { ELEMENT_TYPES } from '../../graph/elementTypes';
import { Session } from '../../graph/session';
import type { Feeds, HostTensor, Port } from '../../graph/types';
import { readFloats } from '../../graph/weights';
import type { AccuracyReport } from '../../protocol/accuracy';
import { CancelledError, InputError, messageOf } from '../../protocol/errors';
import { formatShape } from '../../protocol/format';
import type { Latency } from '../../protocol/quantize';
import { predictorOf, type Runnable } from './runnable';
import { scoreOn } from './scoring';

const USUAL_TOKENS = 64;
const USUAL_SIDE = 224;
const WARM_UP_RUNS = 2;
const [FEWEST_RUNS, MOST_RUNS, ENOUGH_MS] = [5, 50, 500];

/** A graph may declare any size, and nobody asked for it to be run. */
const LARGEST_MADE_UP_INPUT = 1 << 22;

function usualShape({ shape: declared = [] }: Port): number[] {
  const open = declared.length === 4 ? [1, 3, USUAL_SIDE, USUAL_SIDE] : [1, USUAL_TOKENS];
  return declared.map((size, axis) => (typeof size === 'number' ? size : (open[axis] ?? 1)));
}

export function takesSmallInputs({ inputs }: Runnable): boolean {
  return inputs.every((port) => elementCount(usualShape(port)) <= LARGEST_MADE_UP_INPUT);
}

/** One example of ones, with usual sizes where the graph leaves them open. */
export function madeUpFeeds({ inputs }: Runnable): Feeds {
  const tensorOf = (port: Port): HostTensor => {
    const [{ type }, shape] = [port, usualShape(port)];
    const { Data } = ELEMENT_TYPES[type];
    const data = new Data(
      new ArrayBuffer(elementCount(shape) * new Data(new ArrayBuffer(0)).BYTES_PER_ELEMENT),
    );
    if (data instanceof BigInt64Array || data instanceof BigUint64Array) data.fill(1n);
    else data.fill(1);
    return { type, shape, data };
  };
  return Object.fromEntries(inputs.map((port) => [port.name, tensorOf(port)]));
}

/** Some graphs load, and fail only once the runtime has fused their nodes; so `feeds` are run too. */
export async function loadResult(
  file: string,
  source: Runnable,
  { feeds, isTimed }: { feeds?: Feeds; isTimed: boolean },
  threads: number,
): Promise<Session> {
  let session: Session | undefined;
  try {
    session = await Session.ofFile(file, threads, isTimed || feeds !== undefined);
    if (feeds) await session.run(feeds);
    return session;
  } catch (error) {
    await session?.release();
    if (error instanceof InputError) throw error;
    const reason = messageOf(error).replaceAll(file, basename(file)).trim();
    throw new InputError(
      source.checkpoint.path,
      `onnxruntime cannot run its quantized form, so nothing was written: ${reason}`,
      'Check that it runs the float model; if so, choose another format or keep the layer named.',
    );
  }
}

/** The two take turns, so that whatever else the machine does slows both alike. */
async function timeInTurns(sessions: Session[], feeds: Feeds, context: Context): Promise<number[]> {
  const times = sessions.map((): number[] => []);
  const started = performance.now();
  for (
    let run = -WARM_UP_RUNS;
    run < FEWEST_RUNS || (run < MOST_RUNS && performance.now() - started < ENOUGH_MS);
    run++
  ) {
    await pause(context);
    for (const [index, session] of sessions.entries()) {
      const before = performance.now();
      await session.run(feeds);
      if (run >= 0) times[index].push(performance.now() - before);
    }
  }
  return times.map((own) => own.sort((a, b) => a - b)[own.length >> 1]);
}

/** Undefined, with a note, if the model does not take the feeds. */
export async function measureLatency(
  result: Session,
  source: Runnable,
  feeds: Feeds,
  context: Context,
  notes: string[],
): Promise<Latency | undefined> {
  const threads = context.pool.size;
  context.onProgress?.({ stage: 'Timing', fraction: 0 });
  try {
    const [sourceMs, outputMs] = await (
      await predictorOf(source).start(threads)
    ).use((original) => timeInTurns([original, result], feeds, context));
    const [first] = source.inputs;
    return {
      sourceMs,
      outputMs,
      threads,
      input: first ? `${first.name} of ${formatShape(feeds[first.name].shape)}` : 'no input',
    };
  } catch (error) {
    if (error instanceof CancelledError) throw error;
    notes.push(
      'Latency was not measured: the model does not take a made-up input. Give data to time it on.',
    );
    return undefined;
  }
}

export async function measureAccuracy(
  output: string,
  source: Runnable,
  test: Examples,
  most: number,
  context: Context,
): Promise<AccuracyReport> {
  const written = await openCheckpoint(output);
  const reference = predictorOf(source);
  let result: Predictor = {
    ...reference,
    path: output,
    start: (threads) => Session.ofFile(written.path, threads),
  };
  if (written.format === 'safetensors') {
    const { byName } = floatView(written);
    const start = predictorOf(source, ({ name }) => {
      const tensor = byName.get(name);
      if (!tensor) throw new Error(`The output lacks "${name}".`);
      return readFloats(tensor);
    }).start;
    result = { ...result, start };
  }
  return scoreOn(
    source,
    [result, reference],
    { ...test, indices: spread(test.indices, most) },
    context,
  );
}
