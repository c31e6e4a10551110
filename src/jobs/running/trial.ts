// Runs what was written: to see that it loads, how fast it is, and what it scores.
import { basename } from 'node:path';
import { openCheckpoint } from '../../checkpoint/open';
import { floatView } from '../../checkpoint/quantized';
import type { Context } from '../../compute/context';
import { pause } from '../../compute/pause';
import type { Examples } from '../../data/batches';
import type { Predictor } from '../../evaluate/predict';
import { spread } from '../../evaluate/samples';
import { Session } from '../../graph/session';
import type { Feeds } from '../../graph/types';
import { loadWeights, readFloats } from '../../graph/weights';
import type { AccuracyReport } from '../../protocol/accuracy';
import { CancelledError, InputError, messageOf } from '../../protocol/errors';
import { formatShape } from '../../protocol/format';
import type { Latency } from '../../protocol/quantize';
import { predictorOf, wholeGraphOf, type Runnable } from './runnable';
import { scoreOn } from './scoring';

const WARM_UP_RUNS = 2;
const [FEWEST_RUNS, MOST_RUNS, ENOUGH_MS] = [5, 50, 500];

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
      `onnxruntime cannot run what was made of it, so nothing was written: ${reason}`,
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

/** A written safetensors model runs in the graph of `host`, which it was made from. */
export async function writtenPredictor(output: string, host: Runnable): Promise<Predictor> {
  const written = await openCheckpoint(output);
  if (written.format === 'onnx')
    return {
      ...predictorOf(host),
      path: output,
      start: (threads) => Session.ofFile(written.path, threads),
      load() {
        const graph = wholeGraphOf(written);
        return { graph, weights: loadWeights(graph, written) };
      },
    };
  const { byName } = floatView(written);
  const predictor = predictorOf(host, ({ name }) => {
    const tensor = byName.get(name);
    if (!tensor) throw new Error(`The output lacks "${name}".`);
    return readFloats(tensor);
  });
  return { ...predictor, path: output };
}

export async function measureAccuracy(
  output: string,
  source: Runnable,
  test: Examples,
  most: number,
  context: Context,
  host = source,
): Promise<AccuracyReport> {
  return scoreOn(
    source,
    [await writtenPredictor(output, host), predictorOf(source)],
    { ...test, indices: spread(test.indices, most) },
    context,
  );
}
