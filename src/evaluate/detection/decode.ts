// From a detector's outputs to its boxes.
import type { ModelConfig } from '../../checkpoint/types';
import { allOf } from '../../compute/numbers';
import type { Feeds } from '../../graph/types';
import type { Box } from '../../protocol/detection';
import { areProbabilities, hasNoObject, type Detector } from './outputs';

export interface Detection {
  box: Box;
  label: number;
  score: number;
}

/** For each image, as COCO counts them. */
const MOST_DETECTIONS = 100;

const sigmoid = (logit: number): number => 1 / (1 + Math.exp(-logit));
const around = (x: number, y: number, width: number, height: number): Box => [
  x - width / 2,
  y - height / 2,
  width,
  height,
];

function ofQueries(logits: Float32Array, boxes: Float32Array, config?: ModelConfig): Detection[] {
  const queries = boxes.length / 4;
  const width = logits.length / queries;
  return allOf(queries).flatMap((query) => {
    const row = [...logits.subarray(query * width, (query + 1) * width)];
    const box = around(
      boxes[4 * query],
      boxes[4 * query + 1],
      boxes[4 * query + 2],
      boxes[4 * query + 3],
    );
    if (!hasNoObject(config, width))
      return row.map((logit, label) => ({ box, label, score: sigmoid(logit) }));
    const best = Math.max(...row.slice(0, -1));
    return {
      box,
      label: row.indexOf(best),
      score: 1 / row.reduce((total, logit) => total + Math.exp(logit - best), 0),
    };
  });
}

/** Each cell that is as high as its eight neighbours is an object's centre. */
function ofHeatmap(
  heat: Float32Array,
  [classes, rows, columns]: number[],
  sizes: Float32Array,
  offsets?: Float32Array,
): Detection[] {
  const [cells, scoreOf] = [rows * columns, areProbabilities(heat) ? Number : sigmoid];
  const found: Detection[] = [];
  for (let label = 0; label < classes; label++) {
    for (let cell = 0; cell < cells; cell++) {
      const [y, x, own] = [Math.floor(cell / columns), cell % columns, heat[label * cells + cell]];
      let isPeak = true;
      for (let row = Math.max(0, y - 1); row <= Math.min(rows - 1, y + 1); row++)
        for (let column = Math.max(0, x - 1); column <= Math.min(columns - 1, x + 1); column++)
          isPeak &&= heat[label * cells + row * columns + column] <= own;
      if (!isPeak) continue;
      const [dx, dy] = offsets ? [offsets[cell], offsets[cells + cell]] : [0.5, 0.5];
      const box = around(
        (x + dx) / columns,
        (y + dy) / rows,
        sizes[cell] / columns,
        sizes[cells + cell] / rows,
      );
      found.push({ box, label, score: scoreOf(own) });
    }
  }
  return found;
}

/** Of one image of a batch, the most confident first. One with NaN in it is no detection. */
export function detectionsOf(
  detector: Detector,
  outputs: Feeds,
  image: number,
  config?: ModelConfig,
): Detection[] {
  const own = (name: string): Float32Array => {
    const { shape, data } = outputs[name];
    const each = data.length / shape[0];
    return (data as Float32Array).subarray(image * each, (image + 1) * each);
  };
  const [scores, boxes] = [own(detector.scores), own(detector.boxes)];
  const all =
    detector.style === 'queries'
      ? ofQueries(scores, boxes, config)
      : ofHeatmap(
          scores,
          outputs[detector.scores].shape.slice(1),
          boxes,
          detector.offsets ? own(detector.offsets) : undefined,
        );
  return all
    .filter(({ score, box }) => [score, ...box].every(Number.isFinite))
    .sort((a, b) => b.score - a.score)
    .slice(0, MOST_DETECTIONS);
}
