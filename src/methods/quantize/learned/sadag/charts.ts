import type { Part } from '../../../../checkpoint/parts';
import { allOf } from '../../../../compute/numbers';
import { heatmap, inGroup, lossChart, type Points } from '../../../charts';
import { imagesChart } from '../../../pictures';
import type { Draft } from '../../model/draft';
import { imagesOf } from '../synthesis/album';
import type { Subject } from '../synthesis/subject';

const IMAGES_COMPARED = 16;

export function reportRefinement(
  draft: Draft,
  subject: Subject,
  part: Part<{ refined: Points[] }>,
  terms: string[],
): void {
  const [warm, refined] = [part.floats('warm'), part.floats('images')];
  const pictures = {
    Before: warm,
    After: refined,
    Difference: refined.map((value, at) => value - warm[at]),
  };
  const title = 'Cosines of the gradients';
  const maps = ['Before', 'After'].map((label) => {
    const cosines = part.floats(`cosines${label}`);
    const count = Math.sqrt(cosines.length);
    const shown = allOf(Math.min(count, IMAGES_COMPARED));
    const axis: [string, string[]] = ['Image', shown.map((at) => String(at + 1))];
    return {
      ...heatmap({
        title: `${title}: ${label}`,
        caption: 'Images with a cosine near 0 teach the rounding different things.',
        rows: axis,
        columns: axis,
        values: shown.map((row) =>
          shown.map((column) => (row === column ? null : cosines[row * count + column])),
        ),
        domain: [-1, 1],
        series: { title, label },
      }),
      diverging: true,
    };
  });
  draft.charts.push(
    ...Object.entries(pictures).map(([label, values]) =>
      inGroup(
        imagesChart(label, 'Each is on a scale of its own.', imagesOf(subject, values)),
        'Refinement',
        label,
      ),
    ),
    lossChart(
      'Losses of the refinement',
      terms.map((label, at) => ({ label, points: part.facts.refined[at] })),
    ),
    ...maps,
  );
}
