// A detector of bright squares whose weights are written by hand, and scenes for it.
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { encode } from 'fast-png';
import { randomFrom } from '../../src/compute/random';
import { floatTensor, GraphBuilder } from '../../src/graph/builder';
import { serializeGraph } from '../../src/graph/serialize';
import { scratch, writeFile } from '../support/scratch';

const SIDE = 32;

/** Its first feature counts green in each 4 x 4 cell. The second counts red, forty times as loudly, and is never used. */
export function squareDetector() {
  const builder = new GraphBuilder();
  const conv = (x, name, shape, values, bias, stride = 1) => {
    builder.graph.constants
      .set(`${name}.weight`, floatTensor(values, shape))
      .set(`${name}.bias`, floatTensor(bias));
    return builder.op('Conv', [x, `${name}.weight`, `${name}.bias`], {
      kernel_shape: shape.slice(2),
      strides: [stride, stride],
    });
  };
  const counting = [0, 1, 0, 40, 0, 0].flatMap((weight) => Array(16).fill(weight / 16));
  let x = builder.input('pixel_values', 'float32', ['batch', 3, SIDE, SIDE]);
  x = builder.op('Relu', [conv(x, 'stem', [2, 3, 4, 4], counting, [0, 0], 4)]);
  for (const name of ['first', 'second'])
    x = builder.op('Relu', [conv(x, name, [2, 2, 1, 1], [1, 0, 0, 1], [0, 0])]);
  builder.output('heatmap', conv(x, 'heat', [1, 2, 1, 1], [8, 0], [-6]));
  builder.output('size', conv(x, 'size', [2, 2, 1, 1], [0, 0, 0, 0], [1, 1]));
  builder.graph.outputs.forEach(
    (output, at) => (output.shape = ['batch', at + 1, SIDE / 4, SIDE / 4]),
  );
  return writeFile(
    join(scratch(), 'model.onnx'),
    serializeGraph(builder.graph, () => undefined),
  );
}

/** Each has three green squares to find, and a red one. Gives the path of the COCO file. */
export function squareScenes(count, change = (coco) => coco) {
  const [folder, random] = [join(scratch(), 'scenes'), randomFrom(1)];
  mkdirSync(folder);
  const coco = { images: [], annotations: [], categories: [{ id: 7, name: 'square' }] };
  for (let id = 0; id < count; id++) {
    const png = { width: SIDE, height: SIDE, channels: 3, data: new Uint8Array(3 * SIDE * SIDE) };
    for (const row of [0, 1, 2, 3]) {
      const [left, top, shade] = [
        4 * Math.floor(8 * random()),
        8 * row,
        215 + Math.floor(40 * random()),
      ];
      for (let at = 0; at < 16; at++)
        png.data[3 * ((top + (at >> 2)) * SIDE + left + (at % 4)) + Number(row > 0)] = shade;
      if (row > 0) coco.annotations.push({ image_id: id, category_id: 7, bbox: [left, top, 4, 4] });
    }
    writeFile(join(folder, `${id}.png`), encode(png));
    coco.images.push({ id, file_name: `${id}.png`, width: SIDE, height: SIDE });
  }
  return writeFile(join(folder, 'instances.json'), JSON.stringify(change(coco)));
}
