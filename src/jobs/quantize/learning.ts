// Checks a quantization that learns, says what it will take, and runs it.
import type { Context } from '../../compute/context';
import type { Examples } from '../../data/batches';
import { Session } from '../../graph/session';
import { lossBetween } from '../../methods/quantize/grid/band';
import type { Learned } from '../../methods/quantize/learned/course';
import type { LearnedMethod } from '../../methods/quantize/learned/define';
import { settlePlainly } from '../../methods/quantize/learned/grids';
import type { Draft } from '../../methods/quantize/model/draft';
import { checkNoControlFlow } from '../../methods/training/trainee';
import { formatPercent } from '../../protocol/format';
import { forecastOf, secondsOf } from '../learning/forecast';
import { Journal } from '../learning/journal';
import { checkMemory, checkRoom, COPIES } from '../running/memory';
import { filesOf, stampsOf } from '../running/stamps';
import type { QuantizePlan } from './plan';

export interface Learning {
  forecast: string;
  seconds: number;
  run(draft: Draft, scratch: string): Promise<Learned>;
  finish(): void;
}

export async function prepareLearning(
  plan: QuantizePlan,
  method: LearnedMethod,
  examples: Examples | undefined,
  seed: number,
  context: Context,
): Promise<Learning> {
  const { model, runnable, parameters, step } = plan;
  const { path, config } = model.checkpoint;
  if (!runnable || !model.prepared) throw new Error('A plan that learns has no graph.');
  const { graph } = model.prepared;
  checkNoControlFlow({ graph, path }, method.title);
  checkMemory(model.checkpoint, COPIES.training);
  const { activation_bits: bits, edge_bits: edgeBits } = parameters;
  const assignment = {
    model,
    graph,
    path,
    layers: plan.layers.filter(
      ({ name, settings }) => settings.method === method.id && graph.weights.has(name),
    ),
    activations: plan.format === 'qdq' && bits !== undefined ? { bits, edgeBits } : undefined,
    examples,
    settings: { path, folders: runnable.folders, config },
    seed,
  };
  const course = await (await method.load())(assignment, parameters, context);
  checkRoom(path, course.bytes);
  const stamps = stampsOf([...filesOf(runnable), ...(examples?.data.files ?? [])]);
  const journal = new Journal([step, seed, plan.format, plan.container, stamps]);
  const seconds = secondsOf(course.cost);
  const forecast = forecastOf(method.title, seconds, journal.finishedStages());
  return {
    seconds,
    forecast: [forecast, course.caution].filter(Boolean).join(' '),
    async run(draft, scratch) {
      await settlePlainly(
        draft,
        draft.layers.filter((layer) => !assignment.layers.includes(layer)),
      );
      return journal.unlessDiverged(
        course.run(draft, (...what) => journal.stage(scratch, ...what)),
      );
    },
    finish: () => journal.discard(),
  };
}

/** Far above what the order of a sum does to a rounded activation now and then. */
const NOTABLE_GAP = 0.05;

/** How far the written ONNX file's output is from that of the model as it was trained. */
export async function exportGap(
  file: string,
  draft: Draft,
  { probe, expected }: Learned,
): Promise<number> {
  const [{ name }] = draft.graph.outputs;
  const session = await Session.ofFile(file, draft.context.pool.size);
  const written = (await session.use(() => session.run(probe, [name])))[name].data as Float32Array;
  let trained = expected;
  if (!trained)
    await draft
      .stepper('quantized', draft.graph, [probe])
      .peek([name], (found) => void (trained = found[name]));
  const { error, energy } = lossBetween(written, trained?.data as Float32Array);
  return error === 0 ? 0 : Math.sqrt(error / energy);
}

export function gapWarnings(gap: number): string[] {
  if (Number.isNaN(gap))
    return ["The written file's output is NaN on an example that it learned from."];
  return gap > NOTABLE_GAP
    ? [
        `In onnxruntime, the written file's output is ${formatPercent(gap)} away from that of the model as it was simulated. A long chain of rounded activations can amplify last bits that far. Go by the accuracy measured on the file.`,
      ]
    : [];
}
