// Fine-tuning on a few labels: first on them alone, and then with the unlabelled inputs.
import { parametersOf } from '../../../graph/autodiff';
import type { GraphBuilder } from '../../../graph/builder';
import type { Feeds, Value, Weights } from '../../../graph/types';
import { nodesFor } from '../../../graph/wiring';
import type { Chart, CurveChart } from '../../../protocol/charts';
import { average, CROSS_ENTROPY_SLACK, labelTensor } from '../../../train/losses';
import type { LossMeter } from '../../../train/meter';
import { inGroup, lossChart } from '../../charts';
import type { Stage } from '../../learning';
import type { Layer } from '../../model/types';
import { paced } from '../../training/fineTuning';
import { byLabels, LABELS } from '../../training/labels';
import { trainInLegs, type Journey, type Travelled } from '../../training/legs';
import { valuesIn } from '../../training/trainee';
import { perRow, withNoise, type Boundary } from './boundary';
import { keptChart, topLogitChart } from './charts';
import type { GabParameters } from './index';
import { LABELLED, TERM_LABELS, TERMS, termsOf, type Term } from './losses';
import { planeChart } from './plane';
import { probe, type Pair, type Prober } from './probe';
import { drawn, median, stacked, type Row } from './rows';

export interface Lesson extends Prober, Record<'labelled' | 'unlabelled', Row[]> {
  parameters: GabParameters;
  layers: Layer[];
  masks: Weights;
  labelledBatchSize: number;
  /** Of one step on the labels alone, and of one on the whole loss. */
  work: Record<'labels' | 'whole', number>;
  stage: Stage;
  meter: LossMeter;
}

type Part = Pick<Journey<unknown>, 'graph' | 'objective' | 'draw' | 'traced' | 'work'>;
type Trained = Travelled<CurveChart | null>;

const [KEPT, TOP_LOGIT] = ['gab~kept', 'gab~top'];
const outputOf = (term: Term): Value => `gab~loss~${term}`;

function labelledFeeds(input: Value, lesson: Lesson, random: () => number): Feeds {
  const rows = drawn(lesson.labelled, lesson.labelledBatchSize, random);
  const labels = labelTensor(Int32Array.from(rows, ({ label }) => label));
  return { [input]: stacked(rows), [LABELS]: labels };
}

function onLabels(lesson: Lesson): Part {
  const { model: graph } = lesson.boundary;
  const { objective } = byLabels({ graph }, []);
  return {
    graph,
    objective: (builder) => builder.output(outputOf('supervised'), objective(builder)),
    traced: [outputOf('supervised')],
    draw: (_, random) => labelledFeeds(graph.inputs[0].name, lesson, random),
    work: lesson.work.labels,
  };
}

function onWholeLoss(lesson: Lesson, terms: Term[], shift: number): Part {
  const { boundary, unlabelled, batchSize } = lesson;
  const watches = terms.includes('artificial');
  function watch(builder: GraphBuilder): void {
    const top = average(builder, perRow(builder, 'ReduceMax', boundary.logits));
    builder.output(KEPT, average(builder, boundary.kept));
    builder.output(TOP_LOGIT, builder.op('Add', [top, builder.float(shift)]));
  }
  return {
    graph: boundary.graph,
    objective(builder) {
      const losses = termsOf(builder, boundary, shift);
      if (watches) watch(builder);
      return builder.op(
        'Sum',
        terms.map((term) => builder.output(outputOf(term), losses[term]())),
      );
    },
    traced: [...terms.map(outputOf), ...(watches ? [KEPT, TOP_LOGIT] : [])],
    draw: (_, random) => ({
      ...labelledFeeds(LABELLED, lesson, random),
      ...withNoise(boundary.model, stacked(drawn(unlabelled, batchSize, random)), random),
    }),
    work: lesson.work.whole,
  };
}

/** BatchNorms keep their stored statistics. */
function train(
  part: Part &
    Pick<Journey<unknown>, 'name' | 'title' | 'steps' | 'legs' | 'weights'> &
    Pick<Journey<CurveChart | null>, 'measure'>,
  { path, boundary, parameters, masks, seed, stage, meter, context }: Lesson,
): Promise<Trained> {
  return trainInLegs(
    {
      ...part,
      ...paced({ steps: part.steps, rate: parameters.learning_rate, masks }),
      ...{ path, seed, slack: CROSS_ENTROPY_SLACK, yardstick: 1 },
      trainable: parametersOf(boundary.model),
      feeds: () => [{}],
    },
    stage,
    meter,
    context,
  );
}

/** A checkpoint's logits have any offset. This one puts the extra class's 0 amid the real and the artificial. */
function shiftFor(pairs: Pair[]): number {
  return -median(pairs.flatMap(({ real, artificial }) => [real.logSumExp, artificial.logSumExp]));
}

/** The bias that is added to the logits and to nothing else, if there is one. */
function outputBias(layers: Layer[], { model, logits }: Boundary): Value | undefined {
  const [use, ...others] = layers.at(-1)?.uses ?? [];
  if (!use?.bias || others.length > 0) return undefined;
  const { nodes } = nodesFor(model, [logits], (value) => value === use.output);
  return nodes.every(({ op }) => ['Add', 'Identity'].includes(op)) ? use.bias : undefined;
}

/** Training saw shifted logits. With the shift in the bias, the result gives those too; its answers stay. */
function withShift(weights: Weights, shift: number, { layers, boundary }: Lesson): Weights {
  const bias = outputBias(layers, boundary);
  if (!bias || shift === 0) return weights;
  return new Map(weights).set(
    bias,
    valuesIn(weights, bias).map((value) => value + shift),
  );
}

function chartsOf(terms: Term[], { traces, measures }: Trained, first: CurveChart | null): Chart[] {
  const lines = terms.map((term, at) => ({ label: TERM_LABELS[term], points: traces[at] }));
  const [kept, top] = traces.slice(terms.length);
  return [
    ...[{ step: 0, measure: first }, ...measures].flatMap(({ step, measure }) =>
      measure ? inGroup(measure, measure.title, `Step ${step}`) : [],
    ),
    lossChart(
      'Loss',
      lines,
      'The loss is the sum of these. Any steps on the labels alone that came first are not counted.',
    ),
    ...(kept ? [keptChart(kept), topLogitChart(top)] : []),
  ];
}

export async function learn(
  given: Weights,
  lesson: Lesson,
): Promise<{ weights: Weights; shift: number; charts: Chart[] }> {
  const { parameters, labelled, unlabelled } = lesson;
  const { supervised_steps: supervised, probe_samples: probed } = parameters;
  // The baseline takes its steps in one go: restarted at a loss near 0, Adam would only drift.
  const firstSteps = parameters.loss === 'supervised' ? 0 : supervised;
  const steps = parameters.steps + supervised - firstSteps;
  const terms = TERMS[parameters.loss];
  const measure = (now: Weights): Promise<CurveChart | null> =>
    planeChart(lesson, now, unlabelled, labelled);

  const first = { name: 'labels', title: 'Learning the labels', steps: firstSteps, legs: 1 };
  const { weights } =
    firstSteps > 0
      ? await train({ ...onLabels(lesson), ...first, weights: given, measure: () => null }, lesson)
      : { weights: given };
  const shift = terms.includes('artificial')
    ? shiftFor(await probe(lesson, weights, unlabelled.slice(0, probed)))
    : 0;
  const part = terms.length === 1 ? onLabels(lesson) : onWholeLoss(lesson, terms, shift);
  const second = { name: 'fine-tuning', title: 'Fine-tuning', steps };
  const trained = await train({ ...part, ...second, weights, measure }, lesson);
  return {
    weights: withShift(trained.weights, shift, lesson),
    shift,
    charts: chartsOf(terms, trained, await measure(weights)),
  };
}
