// The angles between a method's inputs, as findings and as a map.
import { LayerGrid } from '../../../analysis/layerGrid';
import { sum } from '../../../compute/numbers';
import type { HeatmapChart } from '../../../protocol/charts';
import type { ExaminedTensor } from '../define';
import type { Gram } from './gram';

/** In degrees, over the pairs of vectors that are not zero. */
export function meanAngle(gram: Gram): number | null {
  const cosines = gram.mapPairs((i, j) => gram.cosine(i, j)).filter((cosine) => cosine !== null);
  if (cosines.length === 0) return null;
  return gram.isOfOneVector() ? 0 : (sum(cosines.map(Math.acos)) / cosines.length / Math.PI) * 180;
}

/** One finding by layer and module. A cell's tensors count by their size. */
export function findingMap(
  tensors: ExaminedTensor[],
  finding: string,
  description: Pick<HeatmapChart, 'title' | 'caption'> & { domain?: [number, number] },
): HeatmapChart {
  const chart = new LayerGrid(tensors).chart(description, (cell) => {
    const known = cell.filter(({ findings }) => typeof findings[finding] === 'number');
    const elements = sum(known.map((tensor) => tensor.elements));
    const total = sum(known.map((tensor) => tensor.elements * Number(tensor.findings[finding])));
    return { value: elements > 0 ? total / elements : null };
  });
  return { ...chart, format: 'number' };
}

export function angleMap(tensors: ExaminedTensor[], caption: string): HeatmapChart {
  return findingMap(tensors, 'angle', { title: 'Angle, in degrees', caption });
}
