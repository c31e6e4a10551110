import type { Chart, CurveChart } from '../../../../protocol/charts';
import { heatmap, inGroup } from '../../../charts';
import type { AnchorFacts, FitFacts } from './anchoring';

/** `shaped` is by block and expert, with gaps where anchors were reused. */
export function chartsOf(
  experts: string[],
  labels: string[],
  cosines: (number | null)[][],
  shaped: (AnchorFacts | undefined)[][],
  fits: FitFacts[],
): Chart[] {
  const perBlock = (title: string, draw: (at: number) => CurveChart | undefined): Chart[] =>
    labels.flatMap((label, at) => {
      const chart = draw(at);
      return chart?.series.some(({ points }) => points.length) ? inGroup(chart, title, label) : [];
    });
  return [
    heatmap({
      title: 'How well the anchors match',
      caption:
        "Mean cosine between an expert's change and the step that training on its anchors would take.",
      rows: ['Block', labels],
      columns: ['Expert', experts],
      values: cosines,
      domain: [0, 1],
    }),
    ...perBlock('Matching cost', (at) => ({
      kind: 'curve',
      title: '',
      x: { label: 'Step', format: 'number' },
      y: { label: 'Sum of 1 − cosine', format: 'number' },
      series: experts.map((label, expert) => ({ label, points: shaped[at][expert]?.costs ?? [] })),
    })),
    ...perBlock('Singular values of the anchors', (at) => ({
      kind: 'curve',
      title: '',
      caption: 'Shaping gives them a long tail.',
      x: { label: 'Rank', format: 'number' },
      y: { label: 'Share of the largest', format: 'number', log: true },
      series: [
        ...experts.map((label, expert) => ({
          label,
          points: shaped[at][expert]?.spectra[1] ?? [],
        })),
        { label: 'start', points: shaped[at].find(Boolean)?.spectra[0] ?? [], style: 'dashed' },
      ],
    })),
    ...perBlock('Imitation loss', (at) => fits[at].losses),
    ...perBlock('Coefficients', (at) => fits[at].coefficients),
  ];
}
