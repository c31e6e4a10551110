// Tells a detector by its outputs. It reads no data, so opening any model may ask.
import type { ModelConfig } from '../../checkpoint/types';
import type { Output, Value } from '../../graph/types';
import { InputError } from '../../protocol/errors';

export type Detector =
  /** Logits [images, queries, classes], and boxes as shares of the image: centre, width and height. */
  | { style: 'queries'; scores: Value; boxes: Value }
  /** Scores [images, classes, rows, columns], with each cell's width and height, and its offset, in cells. */
  | { style: 'heatmap'; scores: Value; boxes: Value; offsets?: Value };

export function findDetector([first, ...others]: Output[]): Detector | undefined {
  const rank = first.shape?.length;
  const named = (pattern: RegExp): Value | undefined =>
    others.find(({ name, shape }) => shape?.length === rank && pattern.test(name))?.name;
  const boxes = named(rank === 3 ? /box/i : /size|^wh$/i);
  if (boxes === undefined) return undefined;
  if (rank === 3) return { style: 'queries', scores: first.name, boxes };
  return rank === 4
    ? { style: 'heatmap', scores: first.name, boxes, offsets: named(/offset|^reg$/i) }
    : undefined;
}

export function detectorOf(path: string, outputs: Output[]): Detector {
  const detector = findDetector(outputs);
  if (detector) return detector;
  throw new InputError(
    path,
    'Its outputs are not those of a detector that Weightsmith can read.',
    'Export logits with "pred_boxes", as DETR has, or a heatmap with "size" and perhaps "offset", as CenterNet has.',
  );
}

export function outputsOf(detector: Detector): Value[] {
  const offsets = detector.style === 'heatmap' ? detector.offsets : undefined;
  return [detector.scores, detector.boxes, ...(offsets === undefined ? [] : [offsets])];
}

/** DETR has one more logit than classes, for "no object". Its successors score each class by a sigmoid. */
export function hasNoObject(config: ModelConfig | undefined, logits: number): boolean {
  return Object.keys(config?.id2label ?? {}).length !== logits;
}

/** A heatmap's logits are mostly far below 0. */
export function areProbabilities(scores: Float32Array): boolean {
  return scores.every((score) => score >= -0.01 && score <= 1.01);
}
