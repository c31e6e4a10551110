// The images whose boxes changed most, with those boxes, for people to look at.
import { allOf } from '../../compute/numbers';
import { resized } from '../../data/images/resize';
import type { Dataset, TrueObject } from '../../data/types';
import type { DrawnBox, Scene } from '../../protocol/detection';
import type { Detection } from './decode';
import { overlapOf } from './precision';

const MOST_SCENES = 4;
const LONGEST_SIDE = 224;
const MOST_BOXES = 20;

/** From this score on, a detection is drawn, and stands for the truth where there are no labels. */
const CONFIDENT = 0.5;

export const confident = (detections: Detection[]): Detection[] =>
  detections.filter(({ score }) => score >= CONFIDENT);

/** How many of the ones have no counterpart among the others. */
function unmatched(
  ones: Pick<Detection, 'box' | 'label'>[],
  others: Pick<Detection, 'box' | 'label'>[],
): number {
  return ones.filter(
    (one) => !others.some((other) => other.label === one.label && overlapOf(one.box, other) >= 0.5),
  ).length;
}

interface Seen {
  index: number;
  truth?: TrueObject[];
  before?: Detection[];
  after: Detection[];
}

export async function scenesOf(data: Dataset, all: Seen[]): Promise<Scene[]> {
  const changeOf = ({ truth = [], before, after }: Seen): number => {
    const [ones, others] = [before ? confident(before) : truth, confident(after)];
    // A share, or the crowded images would always come first.
    return (unmatched(ones, others) + unmatched(others, ones)) / (ones.length + others.length + 4);
  };
  const drawn = (boxes: (TrueObject | Detection)[]): DrawnBox[] =>
    boxes.slice(0, MOST_BOXES).map((each) => ({
      box: each.box.map((x) => Number(x.toFixed(4))) as DrawnBox['box'],
      label: data.classNames[each.label] ?? String(each.label),
      score: 'score' in each ? Number(each.score.toFixed(3)) : undefined,
    }));
  const scenes: Scene[] = [];
  for (const { index, truth, before, after } of all
    .toSorted((a, b) => changeOf(b) - changeOf(a))
    .slice(0, MOST_SCENES)) {
    const picture = await data.picture?.(index);
    if (!picture) continue;
    const share = Math.min(1, LONGEST_SIDE / Math.max(picture.width, picture.height));
    const [width, height] = [picture.width, picture.height].map((side) =>
      Math.max(1, Math.round(side * share)),
    );
    const { data: bytes, stride } = resized(
      picture,
      { width, height },
      { width, height, left: 0, top: 0 },
      'bilinear',
    );
    const channels = stride < 3 ? 1 : 3;
    const pixels = Buffer.from(
      allOf(width * height * channels).map(
        (at) => bytes[Math.floor(at / channels) * stride + (at % channels)],
      ),
    );
    scenes.push({
      name: data.describe(index),
      width,
      height,
      channels,
      pixels: pixels.toString('base64'),
      truth: truth && drawn(truth),
      before: before && drawn(confident(before)),
      after: drawn(confident(after)),
    });
  }
  return scenes;
}
