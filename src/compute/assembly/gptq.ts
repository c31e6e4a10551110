// Rounding in which each weight makes up for the errors of those before it in its row.

export function roundWithFeedback(
  codes: usize,
  values: usize,
  shifts: usize,
  scales: usize,
  zeroPoints: usize,
  feedback: usize,
  rows: usize,
  columns: usize,
  bits: i32,
): void {
  const top = <f32>((1 << bits) - 1);
  const end = columns << 2;
  for (let row: usize = 0; row < rows; row++, values += end, shifts += end, scales += end) {
    for (let at: usize = 0; at < end; at += 4) {
      const value = load<f32>(values + at);
      const scale = load<f32>(scales + at);
      const zero = <f32>load<u8>(zeroPoints++);
      let steps = nearest((value + load<f32>(shifts + at)) / scale);
      if (steps < -zero) steps = -zero;
      if (steps > top - zero) steps = top - zero;
      store<u8>(codes++, <u8>(<i32>(steps + zero)));
      const error = value - steps * scale;
      store<f32>(values + at, error);

      const errors = f32x4.splat(error);
      const line = feedback + at * columns;
      // Whole vectors start before the next column, where the feedback is zero.
      let later = (at + 4) & ~15;
      for (; later + 16 <= end; later += 16) {
        const change = f32x4.mul(errors, v128.load(line + later));
        v128.store(shifts + later, f32x4.add(v128.load(shifts + later), change));
      }
      for (; later < end; later += 4)
        store<f32>(shifts + later, load<f32>(shifts + later) + error * load<f32>(line + later));
    }
  }
}
