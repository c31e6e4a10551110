// A detector's outputs matter where it sees something. Their plain error is nearly all background.
import type { ModelConfig } from '../../../../checkpoint/types';
import { sum } from '../../../../compute/numbers';
import {
  areProbabilities,
  hasNoObject,
  type Detector,
} from '../../../../evaluate/detection/outputs';
import { floatTensor } from '../../../../graph/builder';
import type { HostTensor } from '../../../../graph/types';
import { probabilitiesOf } from '../../../training/labels';
import type { Weighing } from '../supervision';

/** What a place with no object still counts for. */
const BACKGROUND = 0.01;

/** The highest score at each place, shaped to broadcast over the outputs. */
function confidencesOf({ style }: Detector, scores: HostTensor, config?: ModelConfig): HostTensor {
  const axis = style === 'heatmap' ? 1 : 2;
  const { shape } = scores;
  const [width, inner] = [shape[axis], style === 'heatmap' ? shape[2] * shape[3] : 1];
  const isSoftmax = style === 'queries' && hasNoObject(config, width);
  const given = (isSoftmax ? probabilitiesOf(scores) : scores).data as Float32Array;
  const shares = areProbabilities(given) ? given : given.map((logit) => 1 / (1 + Math.exp(-logit)));
  const highest = new Float32Array(shares.length / width);
  shares.forEach((share, at) => {
    const place = Math.floor(at / (width * inner)) * inner + (at % inner);
    if (!isSoftmax || at % width < width - 1) highest[place] = Math.max(highest[place], share);
  });
  return floatTensor(highest, shape.with(axis, 1));
}

export function byConfidence(detector: Detector, config?: ModelConfig): Weighing {
  return (_, targets, value) => {
    const { shape, data } = confidencesOf(detector, targets[detector.scores], config);
    const weights = (data as Float32Array).map((confidence) => confidence + BACKGROUND);
    const factor = (2 * weights.length) / (sum(weights) * targets[value].data.length);
    return floatTensor(
      weights.map((weight) => weight * factor),
      shape,
    );
  };
}
