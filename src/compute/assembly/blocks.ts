function combine(weights: v128, values: v128, subtract: bool): v128 {
  return subtract ? f32x4.sub(weights, values) : f32x4.mul(weights, values);
}

export function applyBlocks(
  weights: usize,
  values: usize,
  firsts: usize,
  rows: usize,
  columns: usize,
  size: usize,
  skipped: usize,
  subtract: bool,
): void {
  for (let row: usize = 0; row < rows; row++) {
    let block = values + (load<usize>(firsts + (row << 2)) << 2);
    const end = weights + (columns << 2);
    for (; size == 1 && weights + 16 <= end; weights += 16, block += 16)
      v128.store(weights, combine(v128.load(weights), v128.load(block), subtract));
    for (let length = size - skipped; weights < end; length = size, block += 4) {
      const stop = weights + (min(length, (end - weights) >> 2) << 2);
      const value = v128.load32_splat(block);
      for (; weights + 16 <= stop; weights += 16)
        v128.store(weights, combine(v128.load(weights), value, subtract));
      for (; weights < stop; weights += 4)
        v128.store32_lane(weights, combine(v128.load32_zero(weights), value, subtract), 0);
    }
  }
}
