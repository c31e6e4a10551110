// The pictures of the matrix methods, from what they found in each matrix.
import { LayerGrid } from '../../../analysis/layerGrid';
import { withoutCommonPrefix } from '../../../analysis/modules';
import { sum } from '../../../compute/numbers';
import type { Chart, CurveChart, HeatmapChart } from '../../../protocol/charts';
import type { ExaminedTensor } from '../define';
import { TINY } from './aceSolver';

type Series = CurveChart['series'][number];

const MOST_HEATMAP_ROWS = 256;
/** Smaller singular values are rounding, which would stretch a log axis. */
const SMALLEST_DRAWN_SHARE = 1e-7;

function listOf({ findings }: ExaminedTensor, key: string): number[] {
  const list = findings[key];
  return Array.isArray(list) ? list : [];
}

/** The middle one among those of the layers' largest size: an embedding table is not typical. */
function representative(tensors: ExaminedTensor[], key: string): ExaminedTensor | undefined {
  const drawn = tensors.filter(({ findings }) => key in findings);
  const layered = drawn.filter(({ modulePath }) => /\d/.test(modulePath));
  const candidates = layered.length > 0 ? layered : drawn;
  const most = candidates.reduce((size, { elements }) => Math.max(size, elements), 0);
  const largest = candidates.filter(({ elements }) => elements === most);
  return largest[largest.length >> 1];
}

function spectrumChart(
  caption: string,
  spectra: [label: string, values: number[]][],
  k: number,
): CurveChart {
  const series = spectra.flatMap(([label, values]): Series[] => {
    const shown = values.filter((value) => value > SMALLEST_DRAWN_SHARE * values[0]);
    return shown.length > 0 ? [{ label, points: shown.map((value, at) => [at + 1, value]) }] : [];
  });
  const heights = series.flatMap(({ points }) => [points[0][1], points[points.length - 1][1]]);
  if (k > 0 && series.length > 0) {
    const ends = [Math.min(...heights), Math.max(...heights)];
    series.push({ label: `k = ${k}`, style: 'dashed', points: ends.map((end) => [k, end]) });
  }
  return {
    kind: 'curve',
    title: 'Singular values',
    caption,
    x: { label: 'Direction', format: 'number' },
    y: { label: 'Singular value', format: 'number', log: true },
    series,
  };
}

function gammaChart(tensors: ExaminedTensor[]): CurveChart {
  const pointsOf = (key: string, branch?: string): Series['points'] =>
    tensors.flatMap(({ name, findings }, at): Series['points'] =>
      !branch || findings.branch === branch ? [[at + 1, Number(findings[key]), name]] : [],
    );
  const series: Series[] = [
    { label: 'Unmixed', style: 'points', points: pointsOf('gamma', 'unmixed') },
    { label: 'Mixed', style: 'points', points: pointsOf('gamma', 'mixed') },
    { label: 'tau', style: 'dashed', points: pointsOf('tau') },
  ];
  return {
    kind: 'curve',
    title: 'Gamma',
    caption:
      "How unequal the sizes of the experts' changes are in each matrix. It soars where their energies are near 1.",
    x: { label: 'Matrix', format: 'number' },
    y: {
      label: 'gamma',
      format: 'number',
      log: series.every(({ points }) => points.every(([, value]) => value > 0)),
    },
    series: series.filter(({ points }) => points.length > 0),
  };
}

function energyChart(tensors: ExaminedTensor[], experts: string[]): HeatmapChart {
  const step = Math.ceil(tensors.length / MOST_HEATMAP_ROWS);
  const shown = tensors.filter((_, at) => at % step === 0);
  const cells = shown.map((tensor) =>
    experts.map((_, expert) => {
      const energy = listOf(tensor, 'energies')[tensor.members.indexOf(expert)];
      return { value: energy > 0 ? Math.log(energy + TINY) : null, tensors: [tensor.name] };
    }),
  );
  const values = cells.flat().flatMap(({ value }) => value ?? []);
  const [low, high] = [Math.min(...values), Math.max(...values)];
  return {
    kind: 'heatmap',
    title: 'Energy of the changes',
    caption: `The natural logarithm of each change's squared norm${step > 1 ? `, for one matrix in ${step}` : ''}. An empty cell is a matrix that the expert left alone.`,
    format: 'number',
    rowAxis: 'Matrix',
    columnAxis: 'Expert',
    rows: withoutCommonPrefix(
      shown.map(({ modulePath }) => modulePath.replace(/\.weight$/, '')),
      2,
    ),
    columns: experts,
    cells,
    domain: [low, high > low ? high : low + 1],
  };
}

export function aceCharts(tensors: ExaminedTensor[], experts: string[]): Chart[] {
  const solved = tensors.filter(({ findings }) => 'gamma' in findings);
  const charts: Chart[] = solved.length > 0 ? [gammaChart(solved)] : [];
  const energies = energyChart(tensors, experts);
  const shown = representative(tensors, 'chart.refined') ?? representative(tensors, 'chart.solved');
  if (!shown) return [...charts, energies];
  const k = Number(shown.findings.k);
  const spectra = spectrumChart(
    k > 0
      ? `Of the merged change to ${shown.name}, before and after its refinement along k directions.`
      : `Of the merged change to ${shown.name}, which is not refined.`,
    [
      ['Solved (P)', listOf(shown, 'chart.solved')],
      ['Refined (M)', listOf(shown, 'chart.refined')],
    ],
    k,
  );
  return [...charts, spectra, energies];
}

function overlapChart(
  tensor: ExaminedTensor,
  experts: string[],
  when: 'before' | 'after',
): HeatmapChart {
  const labels = listOf(tensor, 'chart.vectors').flatMap((count, place) =>
    Array.from({ length: count }, (_, at) => `${experts[tensor.members[place]]} ${at + 1}`),
  );
  const values = listOf(tensor, `chart.${when}`);
  return {
    kind: 'heatmap',
    title: `Overlap ${when} orthogonalizing`,
    caption: `|VᵀV| among each expert's strongest input directions in ${tensor.name}. Off the diagonal, experts interfere.`,
    format: 'number',
    rowAxis: 'Direction',
    columnAxis: 'Direction',
    rows: labels,
    columns: labels,
    cells: labels.map((_, row) =>
      labels.map((__, column) => ({
        value: Number(values[row * labels.length + column].toFixed(3)),
      })),
    ),
    domain: [0, 1],
  };
}

function energyKeptChart(tensors: ExaminedTensor[]): HeatmapChart {
  return new LayerGrid(tensors).chart(
    {
      title: 'Energy kept',
      caption: "Share of a change's squared norm in its k directions, averaged over the experts.",
      domain: [0, 1],
    },
    (cell) => {
      const shares = cell.flatMap((tensor) => listOf(tensor, 'energyKept').filter(Boolean));
      return { value: shares.length > 0 ? sum(shares) / shares.length : null };
    },
  );
}

export function tsvCharts(tensors: ExaminedTensor[], experts: string[]): Chart[] {
  const shown = representative(tensors, 'chart.vectors');
  if (!shown) return [energyKeptChart(tensors)];
  return [
    energyKeptChart(tensors),
    spectrumChart(
      `Of each expert's change to ${shown.name}. Those after k are dropped.`,
      shown.members.map((expert, place) => [
        experts[expert],
        listOf(shown, `chart.values.${place}`),
      ]),
      Number(shown.findings.k),
    ),
    overlapChart(shown, experts, 'before'),
    overlapChart(shown, experts, 'after'),
  ];
}
