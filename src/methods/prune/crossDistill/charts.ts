import type { BarChart, Chart, CurveChart } from '../../../protocol/charts';
import { heatmap } from '../../charts';
import type { Errors } from './errors';
import type { Site } from './site';
import { SWEPT, type Variant } from './variants';

export interface Trial {
  variant: Variant;
  fitted: Errors;
  held: Errors;
}

const lowest = (trials: Trial[]): Trial =>
  trials.reduce((best, each) => (each.held.output < best.held.output ? each : best));

/** `shown` are those of the sites whose errors were measured. */
function depthChart(trials: Trial[], sites: Site[], shown: Site[]): CurveChart {
  return {
    kind: 'curve',
    title: 'Error by depth',
    caption:
      "The squared distance of each pruned layer's output from the original's, on held-out examples. A line that climbs shows errors adding up.",
    x: { label: 'Pruned layer', format: 'number' },
    y: { label: "Share of the original's squares", format: 'percent' },
    series: trials.map(({ variant, held }) => ({
      label: variant.label,
      points: shown.map((site, at) => [
        sites.indexOf(site) + 1,
        held.layers[at],
        site.layer.module,
      ]),
    })),
  };
}

function overfittingChart(trials: Trial[], measure: string): BarChart {
  return {
    kind: 'bars',
    title: 'Error on fitted and on held-out examples',
    axis: measure,
    format: 'number',
    paired: true,
    labels: trials.flatMap(({ variant }) => [
      `${variant.label}, fitted`,
      `${variant.label}, held out`,
    ]),
    values: trials.flatMap(({ fitted, held }) => [fitted.output, held.output]),
  };
}

function sweepChart(soft: Trial[], measure: string): Chart {
  const { alphas, betas } = SWEPT;
  const trialAt = (row: number, column: number): Trial | undefined =>
    soft.find(
      ({
        variant: {
          mixings: [{ alpha, beta }],
        },
      }) => alpha === alphas[row] && beta === betas[column],
    );
  return heatmap({
    title: 'SCD by alpha and beta',
    caption: `${measure}, on held-out examples. The lowest is outlined. At 1 and 1, no activations cross.`,
    rows: ['alpha', alphas.map(String)],
    columns: ['beta', betas.map(String)],
    values: alphas.map((_, row) =>
      betas.map((_, column) => trialAt(row, column)?.held.output ?? null),
    ),
    isMarked: (row, column) => trialAt(row, column) === lowest(soft),
  });
}

/** `measure` names the error of the output. Of a sweep, the best pair stands for SCD. */
export function trialCharts(
  trials: Trial[],
  sites: Site[],
  shown: Site[],
  measure: string,
): Chart[] {
  const soft = trials.filter(({ variant }) => variant.id === 'scd');
  const compared = trials.filter((trial) => !soft.includes(trial) || trial === lowest(soft));
  return [
    ...(shown.length > 0 ? [depthChart(compared, sites, shown)] : []),
    overfittingChart(compared, measure),
    ...(soft.length > 1 ? [sweepChart(soft, measure)] : []),
  ];
}
