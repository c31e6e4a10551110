import { accumulate, countTrue, pinnedFloat, signBits, sumOfCounts, zeros } from './lanes';

function haveBothSigns(lowest: v128, highest: v128): v128 {
  return v128.and(f32x4.lt(lowest, zeros()), f32x4.gt(highest, zeros()));
}

export function markConflicts(
  out: usize,
  rows: usize,
  stride: usize,
  rowCount: usize,
  count: usize,
): void {
  const rowsEnd = rows + rowCount * stride;
  for (let at: usize = 0; at < count << 2; at += 16) {
    let lowest = zeros();
    let highest = zeros();
    for (let row = rows; row < rowsEnd; row += stride) {
      const value = v128.load(row + at);
      lowest = f32x4.pmin(lowest, value);
      highest = f32x4.pmax(highest, value);
    }
    v128.store(out + at, v128.and(haveBothSigns(lowest, highest), f32x4.splat(1)));
  }
}

function nearer(value: v128, best: v128, result: v128): v128 {
  const closer = f32x4.lt(f32x4.abs(f32x4.sub(value, result)), f32x4.abs(f32x4.sub(best, result)));
  return v128.bitselect(value, best, closer);
}

function sumOfFour(a: v128, b: v128, c: v128, d: v128): v128 {
  return i32x4.add(i32x4.add(a, b), i32x4.add(c, d));
}

/** Four vectors at a time, as a loop over a few rows costs as much as its work. */
export function countVotes(
  wins: usize,
  rows: usize,
  stride: usize,
  rowCount: usize,
  results: usize,
  nearest: bool,
  count: usize,
): i32 {
  const zero = pinnedFloat(0);
  let conflicts = zero;
  for (const end = results + (count << 2); results < end; results += 64, rows += 64) {
    const rowsEnd = rows + rowCount * stride;
    let best0 = v128.load(rows, 0);
    let best1 = v128.load(rows, 16);
    let best2 = v128.load(rows, 32);
    let best3 = v128.load(rows, 48);
    let low0 = best0;
    let low1 = best1;
    let low2 = best2;
    let low3 = best3;
    for (let at = rows + stride; at < rowsEnd; at += stride) {
      const value0 = v128.load(at, 0);
      low0 = f32x4.pmin(low0, value0);
      best0 = f32x4.pmax(best0, value0);
      const value1 = v128.load(at, 16);
      low1 = f32x4.pmin(low1, value1);
      best1 = f32x4.pmax(best1, value1);
      const value2 = v128.load(at, 32);
      low2 = f32x4.pmin(low2, value2);
      best2 = f32x4.pmax(best2, value2);
      const value3 = v128.load(at, 48);
      low3 = f32x4.pmin(low3, value3);
      best3 = f32x4.pmax(best3, value3);
    }
    conflicts = countTrue(conflicts, v128.and(f32x4.lt(low0, zero), f32x4.gt(best0, zero)));
    conflicts = countTrue(conflicts, v128.and(f32x4.lt(low1, zero), f32x4.gt(best1, zero)));
    conflicts = countTrue(conflicts, v128.and(f32x4.lt(low2, zero), f32x4.gt(best2, zero)));
    conflicts = countTrue(conflicts, v128.and(f32x4.lt(low3, zero), f32x4.gt(best3, zero)));
    if (nearest) {
      best0 = v128.load(rows, 0);
      best1 = v128.load(rows, 16);
      best2 = v128.load(rows, 32);
      best3 = v128.load(rows, 48);
      for (let at = rows + stride; at < rowsEnd; at += stride) {
        best0 = inline.always(nearer(v128.load(at, 0), best0, v128.load(results, 0)));
        best1 = inline.always(nearer(v128.load(at, 16), best1, v128.load(results, 16)));
        best2 = inline.always(nearer(v128.load(at, 32), best2, v128.load(results, 32)));
        best3 = inline.always(nearer(v128.load(at, 48), best3, v128.load(results, 48)));
      }
    } else {
      best0 = v128.bitselect(best0, low0, f32x4.gt(v128.load(results, 0), zero));
      best1 = v128.bitselect(best1, low1, f32x4.gt(v128.load(results, 16), zero));
      best2 = v128.bitselect(best2, low2, f32x4.gt(v128.load(results, 32), zero));
      best3 = v128.bitselect(best3, low3, f32x4.gt(v128.load(results, 48), zero));
    }
    // All bits set is NaN, which equals no row: nobody wins where nothing changed, or twice.
    best0 = v128.or(best0, f32x4.eq(v128.load(results, 0), zero));
    best1 = v128.or(best1, f32x4.eq(v128.load(results, 16), zero));
    best2 = v128.or(best2, f32x4.eq(v128.load(results, 32), zero));
    best3 = v128.or(best3, f32x4.eq(v128.load(results, 48), zero));
    for (let at = rows, counts = wins; at < rowsEnd; at += stride, counts += 16) {
      const won0 = f32x4.eq(best0, v128.load(at, 0));
      best0 = v128.or(best0, won0);
      const won1 = f32x4.eq(best1, v128.load(at, 16));
      best1 = v128.or(best1, won1);
      const won2 = f32x4.eq(best2, v128.load(at, 32));
      best2 = v128.or(best2, won2);
      const won3 = f32x4.eq(best3, v128.load(at, 48));
      best3 = v128.or(best3, won3);
      v128.store(
        counts,
        countTrue(v128.load(counts), inline.always(sumOfFour(won0, won1, won2, won3))),
      );
    }
  }
  return sumOfCounts(conflicts);
}

export function countSigns(totals: usize, left: usize, right: usize, count: usize): void {
  let same = zeros();
  let opposite = zeros();
  for (let at: usize = 0; at < count << 2; at += 16) {
    const a = v128.load(left + at);
    const b = v128.load(right + at);
    const aligned = v128.xor(b, signBits(a));
    const signed = f32x4.gt(f32x4.abs(a), zeros());
    same = countTrue(same, v128.and(signed, f32x4.gt(aligned, zeros())));
    opposite = countTrue(opposite, v128.and(signed, f32x4.lt(aligned, zeros())));
  }
  accumulate(totals, 0, sumOfCounts(same));
  accumulate(totals, 1, sumOfCounts(opposite));
}
