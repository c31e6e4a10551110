// Moving elements into the order and the width that a file stores them in.

function transposeWords(out: usize, outStride: usize, cells: usize, stride: usize): void {
  const a = v128.load(cells);
  const b = v128.load(cells + stride);
  const c = v128.load(cells + 2 * stride);
  const d = v128.load(cells + 3 * stride);
  const lowAb = i32x4.shuffle(a, b, 0, 4, 1, 5);
  const lowCd = i32x4.shuffle(c, d, 0, 4, 1, 5);
  const highAb = i32x4.shuffle(a, b, 2, 6, 3, 7);
  const highCd = i32x4.shuffle(c, d, 2, 6, 3, 7);
  v128.store(out, i64x2.shuffle(lowAb, lowCd, 0, 2));
  v128.store(out + outStride, i64x2.shuffle(lowAb, lowCd, 1, 3));
  v128.store(out + 2 * outStride, i64x2.shuffle(highAb, highCd, 0, 2));
  v128.store(out + 3 * outStride, i64x2.shuffle(highAb, highCd, 1, 3));
}

function transposeBytes(out: usize, outStride: usize, cells: usize, stride: usize): void {
  let tile = v128.load32_zero(cells);
  tile = v128.load32_lane(cells + stride, tile, 1);
  tile = v128.load32_lane(cells + 2 * stride, tile, 2);
  tile = v128.load32_lane(cells + 3 * stride, tile, 3);
  tile = i8x16.shuffle(tile, tile, 0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15);
  v128.store32_lane(out, tile, 0);
  v128.store32_lane(out + outStride, tile, 1);
  v128.store32_lane(out + 2 * outStride, tile, 2);
  v128.store32_lane(out + 3 * outStride, tile, 3);
}

/** Rows at a time: few enough that their cache lines stay while the columns pass. */
const STRIP: usize = 64;

export function transpose(
  out: usize,
  outColumns: usize,
  cells: usize,
  rows: usize,
  columns: usize,
  cellBytes: usize,
): void {
  const stride = columns * cellBytes;
  const outStride = outColumns * cellBytes;
  const tiled = cellBytes == 1 || cellBytes == 4;
  const tiledRows = tiled ? rows & ~3 : 0;
  const tiledColumns = columns & ~3;
  for (let strip: usize = 0; strip < tiledRows; strip += STRIP) {
    for (let column: usize = 0; column < tiledColumns; column += 4) {
      for (let row = strip; row < min(tiledRows, strip + STRIP); row += 4) {
        const to = out + column * outStride + row * cellBytes;
        const from = cells + row * stride + column * cellBytes;
        if (cellBytes == 4) transposeWords(to, outStride, from, stride);
        else transposeBytes(to, outStride, from, stride);
      }
    }
  }
  for (let row: usize = 0; row < rows; row++) {
    for (let column: usize = row < tiledRows ? tiledColumns : 0; column < columns; column++) {
      const to = out + column * outStride + row * cellBytes;
      memory.copy(to, cells + row * stride + column * cellBytes, cellBytes);
    }
  }
}

export function packRows(
  out: usize,
  rowBytes: usize,
  codes: usize,
  rows: usize,
  columns: usize,
  bits: i32,
  shift: i32,
): void {
  const mask = (1 << bits) - 1;
  const shifts = i8x16.splat(<i8>shift);
  for (let row: usize = 0; row < rows; row++) {
    const end = codes + columns;
    const rowEnd = out + rowBytes;
    for (; bits == 8 && codes + 16 <= end; codes += 16, out += 16)
      v128.store(out, i8x16.add(v128.load(codes), shifts));
    for (; bits == 4 && codes + 16 <= end; codes += 16, out += 8) {
      const pairs = v128.and(i8x16.add(v128.load(codes), shifts), i8x16.splat(15));
      const bytes = v128.and(v128.or(pairs, i16x8.shr_u(pairs, 4)), i16x8.splat(255));
      v128.store64_lane(out, i8x16.narrow_i16x8_u(bytes, bytes), 0);
    }
    let pending = 0;
    let pendingBits = 0;
    for (; codes < end; codes++) {
      pending |= ((<i32>load<u8>(codes) + shift) & mask) << pendingBits;
      pendingBits += bits;
      if (pendingBits < 8) continue;
      store<u8>(out++, pending);
      pending >>= 8;
      pendingBits -= 8;
    }
    for (; out < rowEnd; pending = 0) store<u8>(out++, pending);
  }
}
