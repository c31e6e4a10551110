import { accumulate, countTrue, signBits, sumOfCounts, zeros } from './lanes';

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

export function findWinning(
  out: usize,
  rows: usize,
  stride: usize,
  rowCount: usize,
  results: usize,
  nearest: bool,
  count: usize,
): i32 {
  const rowsEnd = rows + rowCount * stride;
  let conflicts = zeros();
  for (let at: usize = 0; at < count << 2; at += 16) {
    const result = v128.load(results + at);
    let winning = v128.load(rows + at);
    let lowest = winning;
    let highest = winning;
    for (let row = rows + stride; row < rowsEnd; row += stride) {
      const value = v128.load(row + at);
      lowest = f32x4.pmin(lowest, value);
      highest = f32x4.pmax(highest, value);
      if (nearest) {
        const nearer = f32x4.lt(
          f32x4.abs(f32x4.sub(value, result)),
          f32x4.abs(f32x4.sub(winning, result)),
        );
        winning = v128.bitselect(value, winning, nearer);
      }
    }
    if (!nearest) winning = v128.bitselect(highest, lowest, f32x4.gt(result, zeros()));
    conflicts = countTrue(conflicts, haveBothSigns(lowest, highest));
    // All bits set is NaN, which equals no row: nobody wins where nothing changed.
    v128.store(out + at, v128.or(winning, f32x4.eq(result, zeros())));
  }
  return sumOfCounts(conflicts);
}

function claim(winning: usize, row: usize): v128 {
  const value = v128.load(winning);
  const equal = f32x4.eq(value, v128.load(row));
  v128.store(winning, v128.or(value, equal));
  return equal;
}

export function claimWins(winning: usize, row: usize, count: usize): i32 {
  let wins = zeros();
  for (let at: usize = 0; at < count << 2; at += 32) {
    wins = countTrue(
      wins,
      i32x4.add(claim(winning + at, row + at), claim(winning + at + 16, row + at + 16)),
    );
  }
  return sumOfCounts(wins);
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
