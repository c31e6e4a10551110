// A model's input tensors as pictures for people.
import type { HostTensor } from '../graph/types';
import type { ImagesChart } from '../protocol/charts';

const MOST_IMAGES = 24;
const LONGEST_SIDE = 64;
/** From black to white, in deviations of the batch. */
const CONTRAST = 5;

/** The first images of [examples, channels, height, width], reduced, all on one scale. */
export function imagesChart(
  title: string,
  caption: string,
  { shape: [examples, depth, rows, columns], data }: HostTensor,
  longestSide = LONGEST_SIDE,
): ImagesChart {
  const [count, channels] = [Math.min(examples, MOST_IMAGES), depth === 3 ? 3 : 1];
  const stride = Math.ceil(Math.max(rows, columns) / longestSide);
  const [height, width] = [Math.floor(rows / stride), Math.floor(columns / stride)];
  const values = new Float32Array(count * height * width * channels);
  let at = 0;
  for (let image = 0; image < count; image++)
    for (let y = 0; y < height * stride; y += stride)
      for (let x = 0; x < width * stride; x += stride)
        for (let channel = 0; channel < channels; channel++) {
          const corner = ((image * depth + channel) * rows + y) * columns + x;
          let total = 0;
          for (let dy = 0; dy < stride; dy++)
            for (let dx = 0; dx < stride; dx++) total += Number(data[corner + dy * columns + dx]);
          values[at++] = total;
        }
  const mean = values.reduce((total, value) => total + value, 0) / values.length;
  const squares = values.reduce((total, value) => total + (value - mean) ** 2, 0);
  const span = CONTRAST * Math.sqrt(squares / values.length) || 1;
  const bytes = Uint8ClampedArray.from(values, (value) => 255 * (0.5 + (value - mean) / span));
  const pixels = Buffer.from(bytes.buffer).toString('base64');
  return { kind: 'images', title, caption, count, width, height, channels, pixels };
}
