// MAD's student steps, and its charts.
import { randomFrom } from '../../../compute/random';
import type { HostTensor } from '../../../graph/types';
import type { Chart } from '../../../protocol/charts';
import { inGroup } from '../../charts';
import { imagesChart } from '../../pictures';
import type { Arena, Game } from '../dataFree/arena';
import { AGREEMENT, linesChart } from '../dataFree/charts';
import { agreementOf, rowsOf, stacked } from '../dataFree/lessons';
import type { Lines } from '../dataFree/log';
import { keepingOutputs, logitsIn } from '../dataFree/pupil';
import type { MadParameters } from './index';
import { divergenceName, studentLoss } from './losses';
import type { Supply } from './streams';

export const STAGE = 'Stage';

/** One for each of a supply's streams. The label names its line of divergences too. */
export interface Stream {
  label: string;
  weight: number;
}

const agreementLine = (label: string): string => `agreement: ${label}`;

const DIVERGENCE = {
  title: 'Divergence on made images',
  caption:
    "The student's loss on each stream of images. The generator drives it up, and the student down.",
  y: { label: 'KL divergence from the teacher', format: 'number', log: true },
} as const;

function chartsOf(streams: Stream[], lines: Lines, images: HostTensor[]): Chart[] {
  const labels = streams.map(({ label }) => label);
  const caption = `At the end${labels.length > 1 ? ', from the same latents for both' : ''}. They need not look like real images.`;
  return [
    linesChart(
      AGREEMENT,
      STAGE,
      lines,
      labels.map((x) => [x, agreementLine(x)]),
    ),
    linesChart(
      DIVERGENCE,
      STAGE,
      lines,
      labels.map((x) => [x, x]),
    ),
    ...labels.map((label, at) =>
      inGroup(imagesChart(label, caption, images[at]), 'Made images', label),
    ),
  ];
}

export async function madGame(
  { pupil, sessions, label: teach }: Arena,
  supply: Supply,
  streams: Stream[],
  parameters: MadParameters,
): Promise<Game> {
  const { batch_size: size } = parameters;
  const { builder, logits: student, targets: teacher } = pupil.classroom();
  const weights = streams.map(({ weight }) => weight);
  const loss = studentLoss(builder, { student, teacher }, weights, parameters);
  const slopes = await sessions.slopes({
    path: pupil.student.path,
    graph: builder.graph,
    objective: keepingOutputs(builder.graph, loss),
    sources: pupil.trainable,
  });
  async function fromEach(randomFor: () => () => number): Promise<HostTensor[]> {
    const batches: HostTensor[] = [];
    for (const stream of supply.streams) batches.push(await stream(randomFor()));
    return batches;
  }
  return {
    ...supply,
    sample: supply.streams[0],
    async studentStep(random) {
      const lesson = await teach(stacked(await fromEach(() => random)));
      const slope = await slopes.at(pupil.feedsOf(lesson), pupil.weights);
      await pupil.learn(slope);
      const figures: Record<string, number> = {};
      streams.forEach(({ label }, at) => {
        const [ours, theirs] = [logitsIn(slope), lesson.logits].map((x) =>
          rowsOf(x, at * size, size),
        );
        figures[label] = Number(slope.outputs[divergenceName(at)].data[0]);
        figures[agreementLine(label)] = agreementOf(ours, theirs);
      });
      return { images: lesson.images, figures };
    },
    charts: async (lines) => chartsOf(streams, lines, await fromEach(() => randomFrom(0))),
  };
}
