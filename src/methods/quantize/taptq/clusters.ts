// Part A on plain vectors: drop the smaller of two clusters, then cover what is left.
import type { Context } from '../../../compute/context';
import { allOf, sum } from '../../../compute/numbers';
import { pause } from '../../../compute/pause';
import { randomFrom } from '../../../compute/random';

const STARTS = 10;
const MOST_ITERATIONS = 50;
/** A cluster with more of the pool is no outliers. In a sentiment classifier it is one of the classes. */
const MOST_DROPPED = 0.25;

interface Clustering {
  centroids: Float64Array[];
  /** The cluster of each point. */
  homes: number[];
  /** The sum of squared distances to the centroids. */
  inertia: number;
}

function squaredDistance(a: Float64Array, b: Float64Array): number {
  let total = 0;
  for (let at = 0; at < a.length; at++) total += (a[at] - b[at]) * (a[at] - b[at]);
  return total;
}

/** k-means++: each next centroid is a point, drawn by its squared distance from those so far. */
function firstCentroids(points: Float64Array[], k: number, random: () => number): Float64Array[] {
  const centroids = [points[Math.floor(random() * points.length)]];
  let gaps = points.map(() => Infinity);
  while (centroids.length < k) {
    const last = centroids[centroids.length - 1];
    gaps = gaps.map((gap, at) => Math.min(gap, squaredDistance(points[at], last)));
    let left = random() * sum(gaps);
    const drawn = gaps.findIndex((gap) => (left -= gap) <= 0);
    centroids.push(points[Math.max(0, drawn)]);
  }
  return centroids;
}

export function meanOf(points: ArrayLike<number>[]): Float64Array {
  const mean = new Float64Array(points[0].length);
  for (const point of points)
    for (let at = 0; at < mean.length; at++) mean[at] += point[at] / points.length;
  return mean;
}

function settle(points: Float64Array[], centroids: Float64Array[]): Clustering {
  let homes: number[] = [];
  for (let iteration = 0; ; iteration++) {
    const distances = points.map((point) => centroids.map((to) => squaredDistance(point, to)));
    const nearest = distances.map((row) => row.indexOf(Math.min(...row)));
    if (iteration === MOST_ITERATIONS || nearest.every((home, at) => home === homes[at]))
      return {
        centroids,
        homes: nearest,
        inertia: sum(nearest.map((home, at) => distances[at][home])),
      };
    homes = nearest;
    centroids = centroids.map((centroid, cluster) => {
      const members = points.filter((_, at) => nearest[at] === cluster);
      return members.length > 0 ? meanOf(members) : centroid;
    });
  }
}

async function kMeans(
  context: Context,
  points: Float64Array[],
  k: number,
  seed: number,
): Promise<Clustering> {
  const random = randomFrom(seed);
  const tries: Clustering[] = [];
  for (let start = 0; start < STARTS; start++) {
    await pause(context);
    tries.push(settle(points, firstCentroids(points, k, random)));
  }
  return tries.reduce((best, next) => (next.inertia < best.inertia ? next : best));
}

/** The two members nearest each centroid. A cluster that has fewer takes the nearest unused points. */
function representatives(
  points: Float64Array[],
  { centroids, homes }: Clustering,
  count: number,
): number[] {
  const byDistance = centroids.map((centroid) => {
    const distances = points.map((point) => squaredDistance(point, centroid));
    return allOf(points.length).sort((a, b) => distances[a] - distances[b]);
  });
  const places = allOf(count).map((place) => {
    const members = byDistance[place >> 1].filter((at) => homes[at] === place >> 1);
    return members.at(place % 2);
  });
  const taken = new Set(places.flatMap((at) => at ?? []));
  places.forEach((member, place) => {
    if (member !== undefined) return;
    taken.add(byDistance[place >> 1].filter((at) => !taken.has(at))[0]);
  });
  return [...taken].sort((a, b) => a - b);
}

export interface Choice {
  chosen: number[];
  /** The smaller cluster. Empty where it is large, or where dropping it would leave too few. */
  dropped: number[];
}

export async function chooseTypical(
  context: Context,
  features: Float64Array[],
  count: number,
  seed: number,
): Promise<Choice> {
  const all = allOf(features.length);
  if (count >= all.length) return { chosen: all, dropped: [] };
  const { homes } = await kMeans(context, features, 2, seed);
  const [larger, smaller] = [0, 1]
    .map((cluster) => all.filter((at) => homes[at] === cluster))
    .sort((a, b) => b.length - a.length);
  const canDrop = larger.length >= count && smaller.length <= MOST_DROPPED * all.length;
  const [left, dropped] = canDrop ? [larger, smaller] : [all, []];
  const points = left.map((at) => features[at]);
  const clustering = await kMeans(context, points, Math.ceil(count / 2), seed);
  return { chosen: representatives(points, clustering, count).map((at) => left[at]), dropped };
}
