// What the report says of the controls.
import { formatNumber, formatPercent } from '../../../protocol/format';
import { CONTROLS, gapRecovered, type Control, type Scores } from './controls';
import type { GradTransformerParameters } from './index';

/** A lead in accuracy that is smaller than this is put down to chance. */
const LEAST_LEAD = 0.01;

export function gapsRecovered(scores: Scores): Scores {
  return Object.fromEntries(
    Object.entries(scores).flatMap(([name, score]) => {
      const gap = gapRecovered(score, scores);
      return gap === undefined ? [] : [[name, gap]];
    }),
  );
}

function noteOnGap(scores: Scores): string[] {
  if (scores.direct === undefined) return [];
  if (scores.direct < (scores.small ?? 0) + LEAST_LEAD)
    return [
      'Fine-tuned, the large model is not even a point ahead of the small one, so there is no gap to recover.',
    ];
  const { transformer, ridge, mean } = gapsRecovered(scores);
  return [
    `Of the gap between the two fine-tuned models, the transformer recovers ${formatNumber(transformer)}%, ridge ${formatNumber(ridge)}% and the mean ${formatNumber(mean)}%.`,
  ];
}

export function noteOnScores(where: string, scores: Scores): string {
  const listed = (Object.keys(CONTROLS) as Control[]).flatMap((name) =>
    name in scores ? `${formatPercent(scores[name])} (${CONTROLS[name].toLowerCase()})` : [],
  );
  return [`Accuracy on ${where}: ${listed.join(', ')}.`, ...noteOnGap(scores)].join(' ');
}

export function warningsOn(
  where: string,
  scores: Scores,
  use: GradTransformerParameters['use'],
): string[] {
  const { [use]: result = 0, mean = 0, swapped = 0, untouched = 0, small = 0 } = scores;
  return [
    use !== 'mean' &&
      result < mean + LEAST_LEAD &&
      `On ${where}, the translation is no better than the mean update, so nothing shows that it uses your fine-tune.`,
    use === 'transformer' &&
      result < swapped + LEAST_LEAD &&
      `On ${where}, the transformer does as well when it is given another fine-tune.`,
    result < untouched && `On ${where}, the result is worse than the untouched large model.`,
    result < small && `On ${where}, the result is worse than the small fine-tune itself.`,
  ].filter((warning) => warning !== false);
}
