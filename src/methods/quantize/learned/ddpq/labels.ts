// Labels for images that are yet to be made: plain ones, and blends of classes that are alike.
import type { Matrix } from '../../../../compute/linalg';
import { allOf, sum } from '../../../../compute/numbers';

/** A class's row of W W^T, for the classifier's weights [classes, width]. */
export function similaritiesTo(
  { rows, columns, data }: Matrix<Float32Array>,
  own: number,
  byCosine = false,
): number[] {
  const dot = (a: number, b: number): number => {
    let total = 0;
    for (let at = 0; at < columns; at++) total += data[a * columns + at] * data[b * columns + at];
    return total;
  };
  return allOf(rows).map(
    (other) => dot(own, other) / (byCosine ? Math.sqrt(dot(own, own) * dot(other, other)) || 1 : 1),
  );
}

/** The class itself comes first, although a longer row may have the larger product with it. */
export function similarClasses(similarities: number[], own: number, count: number): number[] {
  const others = allOf(similarities.length).filter((other) => other !== own);
  return [own, ...others.sort((a, b) => similarities[b] - similarities[a]).slice(0, count - 1)];
}

/** A draw from Dirichlet(1, ..., 1). */
export function dirichlet(count: number, random: () => number): number[] {
  const draws = allOf(count).map(() => -Math.log(random()));
  return draws.map((draw) => draw / sum(draws));
}

export function entropyOf(shares: Iterable<number>): number {
  return -sum([...shares].map((share) => (share > 0 ? share * Math.log(share) : 0)));
}

/** [count, classes] */
export function drawLabels(
  weights: Matrix<Float32Array>,
  count: number,
  settings: { soft_share: number; similar: number; similarity: string },
  random: () => number,
): Float32Array {
  const labels = new Float32Array(count * weights.rows);
  for (const image of allOf(count)) {
    const own = Math.floor(random() * weights.rows);
    const classes =
      random() < settings.soft_share
        ? similarClasses(
            similaritiesTo(weights, own, settings.similarity === 'cosine'),
            own,
            settings.similar,
          )
        : [own];
    dirichlet(classes.length, random).forEach(
      (share, at) => (labels[image * weights.rows + classes[at]] = share),
    );
  }
  return labels;
}
