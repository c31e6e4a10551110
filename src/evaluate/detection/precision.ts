// COCO's mean average precision of boxes: over ten overlaps from 0.5 to 0.95, and 101 recalls.
import { groupBy } from '../../analysis/modules';
import { allOf, sum } from '../../compute/numbers';
import type { TrueObject } from '../../data/types';
import type { Box } from '../../protocol/detection';
import type { Detection } from './decode';

const OVERLAPS = allOf(10).map((at) => 0.5 + at * (0.45 / 9));
const RECALLS = allOf(101).map((at) => at * 0.01);

/** Within a crowd, it is the share of the detection that lies inside. */
export function overlapOf(
  [x, y, width, height]: Box,
  { box: [left, top, wide, high], isCrowd }: TrueObject,
): number {
  const shared =
    Math.max(0, Math.min(x + width, left + wide) - Math.max(x, left)) *
    Math.max(0, Math.min(y + height, top + high) - Math.max(y, top));
  return shared / (width * height + (isCrowd ? 0 : wide * high - shared)) || 0;
}

type Verdict = 'hit' | 'miss' | 'crowd';

/** The most confident detection chooses first, and takes the free object that it overlaps most. */
function judge(detections: Detection[], objects: TrueObject[], least: number): Verdict[] {
  const free = new Set(objects.filter(({ isCrowd }) => !isCrowd));
  return detections.map(({ box, label }) => {
    let [best, most]: [TrueObject | undefined, number] = [undefined, least];
    for (const object of free)
      if (object.label === label && overlapOf(box, object) >= most)
        [best, most] = [object, overlapOf(box, object)];
    if (best && free.delete(best)) return 'hit';
    return objects.some((x) => x.isCrowd && x.label === label && overlapOf(box, x) >= least)
      ? 'crowd'
      : 'miss';
  });
}

interface OfClass {
  /** The image of each of its objects, and of each of its detections, the most confident first. */
  objects: number[];
  images: Int32Array;
  /** For each overlap, the detections that are no misses. They are few, which keeps resampling fast. */
  found: { place: number; isHit: boolean }[][];
}

/** `drawn` counts the detections up to and with each place. */
function averagePrecision(found: OfClass['found'][0], drawn: Int32Array, objects: number): number {
  const curve: { recall: number; precision: number }[] = [];
  let [hits, inCrowds] = [0, 0];
  for (const { place, isHit } of found) {
    const count = drawn[place + 1] - drawn[place];
    if (isHit) hits += count;
    else inCrowds += count;
    if (isHit && count > 0)
      curve.push({ recall: hits / objects, precision: hits / (drawn[place + 1] - inCrowds) });
  }
  let [best, total] = [0, 0];
  for (const recall of RECALLS.toReversed()) {
    while ((curve.at(-1)?.recall ?? -1) >= recall)
      best = Math.max(best, curve.pop()?.precision ?? 0);
    total += best;
  }
  return total / RECALLS.length;
}

export class Precision {
  private readonly classes: OfClass[];

  /** Both for each image. Detections are in the order of their scores. */
  constructor(
    detections: Detection[][],
    private readonly objects: TrueObject[][],
  ) {
    const judged = detections.flatMap((own, image) => {
      const verdicts = OVERLAPS.map((least) => judge(own, objects[image], least));
      return own.map(({ label, score }, at) => ({
        label,
        score,
        image,
        verdicts: verdicts.map((each) => each[at]),
      }));
    });
    const byLabel = groupBy(
      judged.sort((a, b) => b.score - a.score),
      ({ label }) => label,
    );
    const counted = objects.flatMap((own, image) =>
      own.flatMap(({ label, isCrowd }) => (isCrowd ? [] : { label, image })),
    );
    this.classes = [...groupBy(counted, ({ label }) => label)].map(([label, own]) => {
      const ranked = byLabel.get(label) ?? [];
      return {
        objects: own.map(({ image }) => image),
        images: Int32Array.from(ranked, ({ image }) => image),
        found: OVERLAPS.map((_, at) =>
          ranked.flatMap(({ verdicts }, place) =>
            verdicts[at] === 'miss' ? [] : { place, isHit: verdicts[at] === 'hit' },
          ),
        ),
      };
    });
  }

  /** Over the classes that have objects, for each overlap. `counts` says how often each image is drawn. */
  byOverlap(counts = this.objects.map(() => 1)): number[] {
    const present = this.classes.flatMap(({ objects, images, found }) => {
      const count = sum(objects.map((image) => counts[image]));
      const drawn = new Int32Array(images.length + 1);
      for (let at = 0; at < images.length; at++) drawn[at + 1] = drawn[at] + counts[images[at]];
      return count > 0 ? [found.map((each) => averagePrecision(each, drawn, count))] : [];
    });
    return OVERLAPS.map(
      (_, overlap) => sum(present.map((each) => each[overlap])) / present.length || 0,
    );
  }

  mean(counts?: number[]): number {
    return sum(this.byOverlap(counts)) / OVERLAPS.length;
  }
}
