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

export function noteOnScores(where: string, scores: Scores): string {
  const listed = (Object.keys(CONTROLS) as Control[]).flatMap((name) =>
    name in scores ? `${CONTROLS[name].toLowerCase()} ${formatPercent(scores[name])}` : [],
  );
  const gaps = gapsRecovered(scores);
  const recovered =
    gaps.transformer === undefined
      ? 'The fine-tuned large model is no better than the small one, so there is no gap to recover.'
      : `Of the gap between the two fine-tuned models, the transformer recovers ${formatNumber(gaps.transformer)}%, ridge ${formatNumber(gaps.ridge)}% and the mean ${formatNumber(gaps.mean)}%.`;
  return `Accuracy on ${where}: ${listed.join('; ')}.${'direct' in scores ? ` ${recovered}` : ''}`;
}

export function warningsOn(
  where: string,
  scores: Scores,
  use: GradTransformerParameters['use'],
): string[] {
  const { [use]: result = 0, mean = 0, untouched = 0, small = 0 } = scores;
  return [
    use !== 'mean' &&
      result < mean + LEAST_LEAD &&
      `On ${where}, the translation is no better than the mean update, so nothing shows that it uses your fine-tune.`,
    result < untouched && `On ${where}, the result is worse than the untouched large model.`,
    result < small && `On ${where}, the result is worse than the small fine-tune itself.`,
  ].filter((warning) => warning !== false);
}
