// Each block reads what the merged blocks before it give, and learns to give what its expert's does.
import type { Contents, Part } from '../../../../checkpoint/parts';
import { innerProduct } from '../../../../compute/linalg';
import { sum } from '../../../../compute/numbers';
import { randomFrom, reshuffled, seedFor } from '../../../../compute/random';
import { batchesOf, mixed, rowsIn, rowWeights } from '../../../../data/batches';
import type { Batch } from '../../../../data/types';
import type { Feeds, HostTensor, Value } from '../../../../graph/types';
import type { Chart, CurveChart } from '../../../../protocol/charts';
import { formatList } from '../../../../protocol/format';
import { LossMeter } from '../../../../train/meter';
import { heatmap, inGroup } from '../../../charts';
import { Flow, multiplicationsPerExample, type LateReader } from '../activations';
import { trainableBlocks, type TrainableBlock } from '../blocks';
import { coefficientChart } from '../charts';
import { withHeldOut } from '../examples';
import { fitBlock, ROW_WEIGHTS, TARGET } from '../fitting';
import {
  changeOf,
  entriesOf,
  namesOf,
  type Expert,
  type Learned,
  type Studio,
  type Teacher,
} from '../lesson';

export interface ProDistillParameters {
  samples: number;
  epochs: number;
  batch_size: number;
  learning_rate?: number;
  lambda: number;
}

const FEW_FOR_TEXT = 16;

interface Sample {
  expert: number;
  batch: Batch;
  isHeldOut: boolean;
}

interface BlockFacts {
  heldOutLoss: [number, number];
  isKept: boolean;
  meanCoefficients: number[];
  losses: CurveChart;
  coefficients: CurveChart;
}

function isTextEncoder({ graph, task }: Expert): boolean {
  return task !== 'language_model' && graph.inputs.every(({ type }) => type.startsWith('int'));
}

/** ||u - v|| / ||v|| over the held-out examples. */
function driftOf(samples: Sample[], ours: Feeds[], theirs: HostTensor[], output: Value): number {
  let [gap, size] = [0, 0];
  samples.forEach(({ batch, isHeldOut }, at) => {
    if (!isHeldOut) return;
    const width = theirs[at].shape.at(-1) ?? 1;
    const [u, v] = [ours[at][output], theirs[at]].map((each) => rowsIn(batch, each, width).data);
    const error = u.map((value, index) => value - v[index]);
    gap += innerProduct(error, error);
    size += innerProduct(v, v);
  });
  return Math.sqrt(gap / size) || 0;
}

function chartsOf(
  experts: string[],
  labels: string[],
  facts: BlockFacts[],
  drifts: Record<string, number[]>,
): Chart[] {
  const drift: CurveChart = {
    kind: 'curve',
    title: 'Drift from the experts',
    caption: "Relative error of each block's output, on held-out examples. It is not accuracy.",
    x: { label: 'Block', format: 'number' },
    y: { label: 'Relative error', format: 'percent' },
    series: Object.entries(drifts).map(([label, values]) => ({
      label,
      points: values.map((value, at) => [at + 1, value, labels[at]]),
    })),
  };
  return [
    drift,
    ...facts.map(({ losses }, at) => inGroup(losses, 'Loss', labels[at])),
    heatmap({
      title: 'Mean coefficient',
      caption: "How much of each expert's change a block takes, on average.",
      rows: ['Block', labels],
      columns: ['Expert', experts],
      values: facts.map(({ meanCoefficients }) => meanCoefficients),
    }),
    ...facts.map(({ coefficients }, at) => inGroup(coefficients, 'Coefficients', labels[at])),
  ];
}

export const teach: Teacher<ProDistillParameters> = async (lesson, parameters, probing) => {
  const { experts, merged, seed } = lesson;
  const [model] = experts;
  const { epochs, lambda, learning_rate: rate = isTextEncoder(model) ? 0.01 : 0.1 } = parameters;
  const blocks = trainableBlocks(lesson);
  const examples = experts.map((expert) => withHeldOut(expert, parameters.samples));
  const counts = examples.map(({ learning }) => learning.indices.length);
  const share = Math.ceil(parameters.batch_size / experts.length);
  const steps = epochs * Math.ceil(Math.max(...counts) / share);

  async function distil(
    studio: Studio,
    trainable: TrainableBlock,
    samples: Sample[],
    feeds: Feeds[],
    readStart: LateReader,
    meter: LossMeter,
  ): Promise<Contents<BlockFacts>> {
    const directions: Float32Array[] = [];
    for (const expert of experts)
      directions.push(await trainable.pack((name) => changeOf(lesson, expert, name)));
    meter.begin(`Distilling ${trainable.label}`, namesOf(lesson));
    const { weights, coefficients, heldOutLoss, isKept } = await fitBlock(
      trainable,
      {
        path: model.path,
        origin: await trainable.pack(lesson.readBase),
        directions,
        initial: lambda,
        frozen: await trainable.readFrozen(readStart),
        distance: 'weighted',
        batches: experts.map((_, expert) =>
          reshuffled(
            feeds.filter((_, at) => samples[at].expert === expert && !samples[at].isHeldOut),
            randomFrom(seedFor(seed, trainable.label, expert)),
          ),
        ),
        heldOut: feeds.filter((_, at) => samples[at].isHeldOut),
        steps,
        rate,
        onStep: (losses) => meter.record(losses),
      },
      studio.context,
    );
    const facts = {
      heldOutLoss,
      isKept,
      meanCoefficients: coefficients.map(
        (values) => values.reduce((a, b) => a + b) / values.length,
      ),
      losses: meter.curve(),
      coefficients: coefficientChart(namesOf(lesson), coefficients, lambda),
    };
    return { facts, entries: entriesOf(lesson, trainable.unpack(weights)) };
  }

  async function run(studio: Studio): Promise<Learned> {
    const { context } = studio;
    const meter = new LossMeter(blocks.length * steps, context.onProgress);
    const samples: Sample[] = [];
    for (const [expert, { learning, heldOut }] of examples.entries()) {
      for (const some of [learning, heldOut])
        for (const batch of await batchesOf(mixed(some, lesson.seed), share))
          samples.push({ expert, batch, isHeldOut: some === heldOut });
    }
    const batchesFor = (expert?: number): Batch[] =>
      samples.flatMap((sample) =>
        (expert ?? sample.expert) === sample.expert ? sample.batch : [],
      );

    const parts: Part<BlockFacts>[] = [];
    const readStart: LateReader = (name) =>
      merged.has(name) ? studio.readStart(name) : model.read(name);
    const readLearned: LateReader = (name) =>
      parts.find(({ tensors }) => tensors.has(name))?.floats(name) ?? readStart(name);
    const [student, plain] = [readLearned, readStart].map(
      (read) => new Flow(model, batchesFor(), read, context),
    );
    const teachers = experts.map(({ path, read }, expert) => {
      const readOwn: LateReader = (name) => (merged.has(name) ? read : model.read)(name);
      return new Flow({ ...model, path }, batchesFor(expert), readOwn, context);
    });

    const drifts = { 'Task arithmetic': [] as number[], ProDistill: [] as number[] };
    for (const [index, trainable] of blocks.entries()) {
      const { input, sides, output } = trainable.block;
      const targets: HostTensor[] = [];
      for (const teacher of teachers)
        targets.push(...(await teacher.take([output])).map((found) => found[output]));
      const feeds = (await student.take([input, ...sides])).map((inputs, at) => {
        const { batch, expert, isHeldOut } = samples[at];
        const among = isHeldOut ? examples[expert].heldOut.indices.length : share;
        const weights = rowWeights(batch, targets[at], 1 / (experts.length * among));
        return { ...inputs, [TARGET]: targets[at], [ROW_WEIGHTS]: weights };
      });
      parts.push(
        await studio.stage(
          `block ${index}`,
          () => distil(studio, trainable, samples, feeds, readStart, meter),
          () => meter.skip(steps),
        ),
      );
      drifts['Task arithmetic'].push(driftOf(samples, await plain.take([output]), targets, output));
      drifts.ProDistill.push(driftOf(samples, await student.take([output]), targets, output));
    }

    const labels = blocks.map(({ label }) => label);
    const facts = parts.map((part) => part.facts);
    const undone = labels.filter((_, at) => !facts[at].isKept);
    const warnings = [
      undone.length > 0 &&
        `Training made ${formatList(undone)} worse on held-out examples, so task arithmetic stays there. Lower learning_rate, or give more samples.`,
      isTextEncoder(model) &&
        Math.min(...counts) < FEW_FOR_TEXT &&
        `Text models do poorly with fewer than ${FEW_FOR_TEXT} examples per expert.`,
    ];
    return {
      weights: parts,
      chosen: { learning_rate: rate },
      figures: {
        blocks: facts.map(({ heldOutLoss, isKept, meanCoefficients }, at) => ({
          block: labels[at],
          heldOutLoss,
          isKept,
          meanCoefficients,
          drift: drifts.ProDistill[at],
        })),
      },
      charts: chartsOf(namesOf(lesson), labels, facts, drifts),
      warnings: warnings.filter((warning) => warning !== false),
    };
  }

  const forward = await multiplicationsPerExample(experts, probing);
  const cost = {
    multiplications: (3 * steps * share * experts.length + 4 * sum(counts)) * forward,
    updates: steps * experts.length * sum(blocks.map(({ size }) => size)),
  };
  return { cost, run };
};
