// Charts that several prunings draw.
import { allOf } from '../../compute/numbers';
import { spread } from '../../evaluate/samples';
import type { ImagesChart } from '../../protocol/charts';
import { inGroup } from '../charts';
import { widthOf } from '../model/layout';
import type { Layer } from '../model/types';

const [MOST_MASKS, MOST_ROWS] = [12, 64];

/** The corner of some layers' masks, or of their pruned weights. */
export function maskCharts(
  layers: Layer[],
  valuesOf: (layer: Layer) => Float32Array,
): ImagesChart[] {
  return spread(layers, MOST_MASKS).map((layer) => {
    const { channels, inner, module } = layer;
    const [height, width] = [channels, widthOf(layer)].map((side, at) =>
      Math.min(side, (1 + at) * MOST_ROWS),
    );
    const values = valuesOf(layer);
    const bytes = allOf(height * width).map((at) => {
      const [row, column] = [Math.floor(at / width), at % width];
      return values[(Math.floor(column / inner) * channels + row) * inner + (column % inner)]
        ? 255
        : 0;
    });
    const chart: ImagesChart = {
      kind: 'images',
      title: module,
      caption: `White weights stay. A row for each of the first ${height} output channels, with its first ${width} weights.`,
      count: 1,
      width,
      height,
      channels: 1,
      pixels: Buffer.from(bytes).toString('base64'),
    };
    return inGroup(chart, 'Mask', module);
  });
}
