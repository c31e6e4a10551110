// A model's figure, and its change from another's on the same examples, with a 95% interval.
const Z = 1.96;

const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;
const differences = (scores, reference) => scores.map((score, index) => score - reference[index]);

/** In points. The interval is Agresti and Min's, as in `weightsmith evaluate`. */
const accuracy = {
  title: 'Accuracy',
  unit: '',
  value: (scores) => 100 * mean(scores),
  change(scores, reference) {
    const changes = differences(scores, reference);
    const [gained, lost] = [1, -1].map((sign) => changes.filter((one) => one === sign).length);
    const [net, total] = [gained - lost, scores.length + 2];
    const margin = Z * Math.sqrt(gained + lost + 1 - net ** 2 / total);
    return [net / scores.length, (net - margin) / total, (net + margin) / total].map(
      (share) => 100 * share,
    );
  },
};

/** In percent, from the mean losses of windows of one length. */
const perplexity = {
  title: 'Perplexity',
  unit: '%',
  value: (losses) => Math.exp(mean(losses)),
  change(losses, reference) {
    const changes = differences(losses, reference);
    const centre = mean(changes);
    const spread = mean(changes.map((change) => (change - centre) ** 2));
    const margin = Z * Math.sqrt(spread / (changes.length - 1));
    return [centre, centre - margin, centre + margin].map((change) => 100 * Math.expm1(change));
  },
};

export const METRICS = { accuracy, perplexity };
