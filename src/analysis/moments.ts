/** Count, mean and summed squared deviation, in a form that combines without losing precision. */
export interface Moments {
  count: number;
  mean: number;
  deviation: number;
}

export const NO_MOMENTS: Moments = { count: 0, mean: 0, deviation: 0 };

/** From sums of the values' distances to an origin that lies among them. */
export function momentsFromSums(
  origin: number,
  count: number,
  sum: number,
  squares: number,
): Moments {
  if (count === 0) return NO_MOMENTS;
  return {
    count,
    mean: origin + sum / count,
    deviation: Math.max(0, squares - (sum * sum) / count),
  };
}

export function combineMoments(a: Moments, b: Moments): Moments {
  if (a.count === 0 || b.count === 0) return a.count === 0 ? b : a;
  const count = a.count + b.count;
  const gap = b.mean - a.mean;
  return {
    count,
    mean: a.mean + (gap * b.count) / count,
    deviation: a.deviation + b.deviation + (gap * gap * a.count * b.count) / count,
  };
}
