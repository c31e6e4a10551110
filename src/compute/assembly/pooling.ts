// Rotating the sign to the lowest bit makes an unsigned maximum find the largest magnitude,
// keep its sign, and rank NaN above everything.
function poolExtreme(cell: usize, values: usize, count: usize): void {
  const end = values + (count << 2);
  let keys = i32x4.splat(0);
  let at = values;
  for (; at + 16 <= end; at += 16) {
    const bits = v128.load(at);
    keys = i32x4.max_u(keys, v128.or(i32x4.shl(bits, 1), i32x4.shr_u(bits, 31)));
  }
  keys = i32x4.max_u(keys, i64x2.shuffle(keys, keys, 1, 0));
  let key = max<u32>(i32x4.extract_lane(keys, 0), i32x4.extract_lane(keys, 1));
  for (; at < end; at += 4) key = max<u32>(key, rotl<u32>(load<u32>(at), 1));
  store<u32>(cell, rotr<u32>(max<u32>(key, rotl<u32>(load<u32>(cell), 1)), 1));
}

function poolSum(cell: usize, values: usize, count: usize): void {
  let sum: f32 = 0;
  for (let i: usize = 0; i < count; i++) sum += load<f32>(values + (i << 2));
  store<f32>(cell, load<f32>(cell) + sum);
}

export function poolRow(
  cells: usize,
  cellCount: usize,
  values: usize,
  count: usize,
  firstColumn: f64,
  columns: f64,
  sum: bool,
): void {
  const width = <f64>cellCount;
  let cell = <usize>floor((firstColumn * width) / columns);
  for (let done: usize = 0; done < count; cell++) {
    const cellEnd = ceil((<f64>(cell + 1) * columns) / width);
    const end = <usize>min<f64>(<f64>count, cellEnd - firstColumn);
    if (sum) poolSum(cells + (cell << 2), values + (done << 2), end - done);
    else poolExtreme(cells + (cell << 2), values + (done << 2), end - done);
    done = end;
  }
}
