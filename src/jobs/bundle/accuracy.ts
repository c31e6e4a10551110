// A bundle's accuracy when it is not told the task.
import { groupBy } from '../../analysis/modules';
import type { Context } from '../../compute/context';
import { sum } from '../../compute/numbers';
import { meanOf, metricFor, retained } from '../../evaluate/metrics';
import { OTHER_TASK, predict, type ExampleScore, type Scores } from '../../evaluate/predict';
import { heatmap } from '../../methods/charts';
import { routeBy } from '../../methods/merge/learned/mass/router';
import { predictorOn } from '../../methods/merge/learned/scoring';
import type { Routing } from '../../protocol/accuracy';
import type { ProgressMeter } from '../../protocol/progress';
import type { Trial } from '../merge/measured/trials';
import { predictorOf } from '../running/runnable';
import type { Bundle } from './open';

function answeredForAnother(score: ExampleScore): ExampleScore {
  return { ...score, correct: 0, inTop5: 0, predicted: score.predicted.map(() => OTHER_TASK) };
}

export class RoutedScorer {
  private readonly rows: {
    name: string;
    position: number;
    shares: number[];
    prr: number | null;
  }[] = [];

  constructor(private readonly bundle: Bundle) {}

  /** Where experts have heads of their own, an example that goes to another's is answered wrongly. */
  async score(
    { name, position, model, test: { data, indices } }: Trial,
    context: Context,
    meter: ProgressMeter,
  ): Promise<Scores[]> {
    const { bundle } = this;
    const residuals = await bundle.residuals(data, indices, context);
    const selectedFor = (index: number): number[] =>
      routeBy(residuals.get(index) ?? [], bundle.facts.router).selected;
    const found = [new Map<number, ExampleScore>(), new Map<number, ExampleScore>()];
    let classes = 0;
    for (const some of groupBy(indices, (index) => selectedFor(index).sort().join()).values()) {
      const read = await bundle.reader(selectedFor(some[0]), position, context);
      const routed = predictorOn(bundle.experts[position], read);
      const scores = await predict([routed, predictorOf(model)], data, some, context, meter);
      scores.forEach(({ examples }, side) => examples.forEach((x) => found[side].set(x.index, x)));
      [{ classes }] = scores;
    }
    const [result, expert] = found.map((byIndex) => ({
      classes,
      examples: indices.flatMap((index) => byIndex.get(index) ?? []),
    }));

    const firsts = indices.map((index) => selectedFor(index)[0]);
    this.rows.push({
      name,
      position,
      shares: bundle.experts.map((_, at) => firsts.filter((x) => x === at).length / firsts.length),
      prr: retained(metricFor(model.task, data), result, expert),
    });
    const hasOwnHead = [...bundle.experts[position].graph.weights].some(
      ([weight, shape]) => shape.length > 1 && !bundle.base.tensors.has(weight),
    );
    const examples = result.examples.map((score, at) =>
      hasOwnHead && firsts[at] !== position ? answeredForAnother(score) : score,
    );
    return [{ classes, examples }, expert];
  }

  routing(): Routing {
    const { rows, bundle } = this;
    return {
      accuracy: sum(rows.map(({ shares, position }) => shares[position])) / rows.length,
      prrGivenHead: meanOf(rows.map(({ prr }) => prr)),
      confusion: heatmap({
        title: 'Routing',
        caption: "The share of each task's test examples for which the router put an expert first.",
        format: 'percent',
        rows: ['Task', rows.map(({ name }) => name)],
        columns: ['Routed to', bundle.experts.map(({ name }) => name)],
        values: rows.map(({ shares }) => shares),
        domain: [0, 1],
      }),
    };
  }
}
