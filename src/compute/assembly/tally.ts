import { accumulate, countTrue, signBits, sumOfCounts, zeros } from './lanes';

export function markConflicts(
  out: usize,
  rows: usize,
  stride: usize,
  rowCount: usize,
  count: usize,
): i32 {
  const rowsEnd = rows + rowCount * stride;
  let conflicts = zeros();
  for (let at: usize = 0; at < count << 2; at += 16) {
    let lowest = zeros();
    let highest = zeros();
    for (let row = rows; row < rowsEnd; row += stride) {
      const value = v128.load(row + at);
      lowest = f32x4.pmin(lowest, value);
      highest = f32x4.pmax(highest, value);
    }
    const conflict = v128.and(f32x4.lt(lowest, zeros()), f32x4.gt(highest, zeros()));
    conflicts = countTrue(conflicts, conflict);
    v128.store(out + at, v128.and(conflict, f32x4.splat(1)));
  }
  return sumOfCounts(conflicts);
}

export function countWins(
  totals: usize,
  winners: usize,
  rows: usize,
  stride: usize,
  rowCount: usize,
  results: usize,
  nearest: bool,
  count: usize,
): void {
  for (let at: usize = 0; at < count << 2; at += 16) {
    const result = v128.load(results + at);
    const opposite = signBits(f32x4.neg(result));
    let best = f32x4.splat(Infinity);
    let winner = zeros();
    for (let row: usize = 0; row < rowCount; row++) {
      const value = v128.load(rows + row * stride + at);
      const cost = nearest ? f32x4.abs(f32x4.sub(value, result)) : v128.xor(value, opposite);
      winner = i32x4.max_s(winner, v128.and(i32x4.splat(<i32>row), f32x4.lt(cost, best)));
      best = f32x4.pmin(best, cost);
    }
    // Nobody wins where nothing changed.
    v128.store(winners + at, v128.or(winner, f32x4.eq(result, zeros())));
  }
  for (let row: usize = 0; row < rowCount; row++) {
    const wanted = i32x4.splat(<i32>row);
    let wins = zeros();
    for (let at: usize = 0; at < count << 2; at += 64) {
      const a = i32x4.eq(v128.load(winners + at), wanted);
      const b = i32x4.eq(v128.load(winners + at, 16), wanted);
      const c = i32x4.eq(v128.load(winners + at, 32), wanted);
      const d = i32x4.eq(v128.load(winners + at, 48), wanted);
      wins = countTrue(wins, i32x4.add(i32x4.add(a, b), i32x4.add(c, d)));
    }
    accumulate(totals, row, sumOfCounts(wins));
  }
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
