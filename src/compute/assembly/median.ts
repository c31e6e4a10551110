import { countTrue, signBits, zeros } from './lanes';

// Each expert has a slot in the scratch area. Comparing all pairs needs no sort and no branch.
const SLOT: usize = 32;
const MAGNITUDE: usize = 0;
const WEIGHT: usize = 16;

export function electedMedian(
  out: usize,
  rows: usize,
  importances: usize,
  stride: usize,
  rowCount: usize,
  keep: i32,
  scratch: usize,
  count: usize,
): void {
  const slotsEnd = scratch + rowCount * SLOT;
  const rowsEnd = rows + rowCount * stride;
  const one = f32x4.splat(1);
  const infinity = f32x4.splat(Infinity);
  const keepCount = i32x4.splat(keep);
  for (let at: usize = 0; at < count << 2; at += 16) {
    let total = zeros();
    for (let row = rows; row < rowsEnd; row += stride)
      total = f32x4.add(total, v128.load(row + at));
    const sign = signBits(total);

    // With the elected sign taken out, the outvoted changes are negative and become 0.
    let sum = zeros();
    let largest = zeros();
    for (let row = rows, slot = scratch; slot < slotsEnd; row += stride, slot += SLOT) {
      const magnitude = f32x4.pmax(zeros(), v128.xor(v128.load(row + at), sign));
      v128.store(slot, magnitude, MAGNITUDE);
      sum = f32x4.add(sum, magnitude);
      largest = f32x4.pmax(largest, magnitude);
    }

    let cut = largest;
    if (keep == 0) {
      // Rounding can lift the mean of equal values above them all.
      cut = f32x4.pmin(largest, f32x4.div(sum, f32x4.splat(<f32>rowCount)));
    } else {
      for (let slot = scratch; slot < slotsEnd; slot += SLOT) {
        const magnitude = v128.load(slot, MAGNITUDE);
        let larger = zeros();
        for (let other = scratch; other < slotsEnd; other += SLOT) {
          larger = countTrue(larger, f32x4.gt(v128.load(other, MAGNITUDE), magnitude));
        }
        cut = f32x4.pmin(cut, v128.bitselect(magnitude, cut, i32x4.lt_s(larger, keepCount)));
      }
    }

    let keptWeight = zeros();
    for (let row = importances, slot = scratch; slot < slotsEnd; row += stride, slot += SLOT) {
      const weight = v128.and(v128.load(row + at), f32x4.ge(v128.load(slot, MAGNITUDE), cut));
      v128.store(slot, weight, WEIGHT);
      keptWeight = v128.or(keptWeight, weight);
    }
    const weightless = f32x4.eq(keptWeight, zeros());
    if (v128.any_true(weightless)) {
      for (let slot = scratch; slot < slotsEnd; slot += SLOT) {
        const equal = v128.and(one, f32x4.ge(v128.load(slot, MAGNITUDE), cut));
        v128.store(slot, v128.bitselect(equal, v128.load(slot, WEIGHT), weightless), WEIGHT);
      }
    }

    // The medians run from the first value to reach half the weight to the first to pass it.
    let reaches = infinity;
    let passes = infinity;
    for (let slot = scratch; slot < slotsEnd; slot += SLOT) {
      const magnitude = v128.load(slot, MAGNITUDE);
      let below = zeros();
      let above = zeros();
      for (let other = scratch; other < slotsEnd; other += SLOT) {
        const isAbove = f32x4.gt(v128.load(other, MAGNITUDE), magnitude);
        const weight = v128.load(other, WEIGHT);
        above = f32x4.add(above, v128.and(weight, isAbove));
        below = f32x4.add(below, v128.andnot(weight, isAbove));
      }
      reaches = f32x4.pmin(reaches, v128.bitselect(magnitude, infinity, f32x4.ge(below, above)));
      passes = f32x4.pmin(passes, v128.bitselect(magnitude, infinity, f32x4.gt(below, above)));
    }
    const median = f32x4.mul(f32x4.add(reaches, passes), f32x4.splat(0.5));
    v128.store(out + at, v128.and(v128.xor(median, sign), f32x4.ne(total, zeros())));
  }
}
