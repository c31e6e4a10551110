// Charts that several learned merges draw.
import type { CurveChart } from '../../../protocol/charts';

const BINS = 48;
/** Of the values at either end, which would otherwise set the scale. */
const TAIL = 0.005;
const MOST_SAMPLED = 20_000;

/** How the learned coefficients are spread, with a line where they started. */
export function coefficientChart(
  labels: string[],
  coefficients: Float32Array[],
  initial: number,
): CurveChart {
  const samples = coefficients.map((values) => {
    const stride = Math.ceil(values.length / MOST_SAMPLED);
    return new Float32Array(Math.floor(values.length / stride))
      .map((_, at) => values[at * stride])
      .sort();
  });
  const ends = (share: number): number[] =>
    samples.map((values) => values[Math.floor(share * (values.length - 1))]);
  const low = Math.min(...ends(TAIL), initial - 0.05);
  const width = (Math.max(...ends(1 - TAIL), initial + 0.05) - low) / BINS;
  const series = samples.map((values, line) => {
    const counts = new Array<number>(BINS).fill(0);
    for (const value of values) {
      const bin = Math.floor((value - low) / width);
      if (bin >= 0 && bin < BINS) counts[bin]++;
    }
    const points = counts.map((count, bin): [number, number] => [
      Number((low + (bin + 0.5) * width).toPrecision(4)),
      Number((count / values.length).toPrecision(3)),
    ]);
    return { label: labels[line], points, style: 'line' as const };
  });
  const tallest = Math.max(...series.flatMap(({ points }) => points.map(([, share]) => share)));
  const start: [number, number][] = [
    [initial, 0],
    [initial, tallest],
  ];
  return {
    kind: 'curve',
    title: 'Coefficients',
    caption: 'How much of a change each weight takes. They are neither clamped nor normalised.',
    x: { label: 'Coefficient', format: 'number' },
    y: { label: 'Share of the weights', format: 'percent' },
    series: [...series, { label: 'start', points: start, style: 'dashed' }],
  };
}

/** Falling values against their rank. */
export function spectrumOf(values: ArrayLike<number>, most = 64): [number, number][] {
  const stride = Math.ceil(values.length / most);
  return Array.from(values, (value, at): [number, number] => [
    at + 1,
    Number(value.toPrecision(4)),
  ]).filter(([, value], at) => value > 0 && (at % stride === 0 || at === values.length - 1));
}
