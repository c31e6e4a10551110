// Algorithm 1: the student's steps on new and remembered images, and what is remembered when.
import { randomFrom } from '../../../compute/random';
import { spread } from '../../../evaluate/samples';
import type { Layer } from '../../model/types';
import { imagesChart } from '../../pictures';
import { openAdversary, type Aim } from '../dataFree/adversary';
import type { Arena, Game } from '../dataFree/arena';
import type { Gradient } from '../dataFree/learner';
import { agreementOf } from '../dataFree/lessons';
import { logitsIn, type Lesson } from '../dataFree/pupil';
import {
  agreementChart,
  alignmentCharts,
  cosineLine,
  LINES,
  lossesChart,
  memoryCharts,
  type Recollection,
} from './charts';
import type { RetainAcquireParameters } from './index';
import { cosineOf, lookAhead, type Outlook, type Tasks } from './lookAhead';
import { Memory } from './memory';
import { openPasses } from './passes';

const MOST_LAYERS = 24;

function figuresOf(
  { gradients: ours }: Gradient,
  { retained: { loss, gradients: theirs }, afterTrial }: Outlook,
  layers: Layer[],
): Record<string, number> {
  return {
    [LINES.retained]: loss,
    ...(afterTrial !== undefined && { [LINES.afterTrial]: afterTrial }),
    [LINES.cosine]: cosineOf(ours, theirs),
    ...Object.fromEntries(layers.map((x) => [cosineLine(x), cosineOf(ours, theirs, [x.name])])),
  };
}

export async function retainingGame(
  arena: Arena,
  aim: Aim,
  parameters: RetainAcquireParameters,
): Promise<Game> {
  const { pair, pupil, ledger } = arena;
  const { mode, iterations, memory_batches: batches, memory_batch_size: size } = parameters;
  const generator = await openAdversary(arena, aim);
  const passes = await openPasses(arena, mode === 'exact');
  const memory = new Memory(batches, size, pair, ledger);
  const layers = spread(pair.student.origin.layers, MOST_LAYERS);
  let newest: Lesson;

  async function learn(fresh: Lesson, old?: Lesson): Promise<Record<string, number>> {
    const acquired = await (old ? passes.recording : passes.plain)(fresh, pupil.weights);
    const tasks: Tasks | undefined = old && {
      acquired,
      acquiring: (weights) => passes.frozen(fresh, weights, acquired.outputs),
      retaining: (weights) => passes.plain(old, weights),
    };
    const outlook = tasks && (await lookAhead(tasks, pupil.weights, mode, parameters.trial_rate));
    // The outputs stay those of the new images, which alone move the running statistics.
    await pupil.learn({ ...acquired, ...outlook });
    return {
      [LINES.acquired]: acquired.loss,
      [LINES.agreement]: agreementOf(logitsIn(acquired), fresh.logits),
      ...(outlook && figuresOf(acquired, outlook, layers)),
    };
  }

  async function recollections(): Promise<Recollection[]> {
    const found: Recollection[] = [];
    for (const { epoch, lesson } of memory.all()) {
      const { loss } = await passes.plain(lesson, pupil.weights);
      found.push({ epoch, images: lesson.images, loss });
    }
    return found;
  }

  return {
    generatorStep: generator.step,
    sample: generator.paint,
    async studentStep(random) {
      newest = await arena.label(await generator.paint(random));
      return { images: newest.images, figures: await learn(newest, memory.draw(random)) };
    },
    endRound(round) {
      const epoch = (round + 1) / iterations;
      if (mode !== 'no-memory' && epoch % parameters.memory_every === 0)
        memory.store(newest, epoch);
    },
    charts: async (lines) => [
      agreementChart(lines),
      lossesChart(lines),
      ...alignmentCharts(lines, layers),
      ...(mode === 'no-memory'
        ? [imagesChart('Made images', 'At the end.', await generator.paint(randomFrom(0)))]
        : memoryCharts(await recollections())),
    ],
  };
}
