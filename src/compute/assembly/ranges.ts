// A tensor is runs of `inner` elements that cycle through its channels.
// `channel` and `offset` say where in that cycle the first value lies. NaN is passed over.

function widenByRun(low: usize, high: usize, values: usize, count: usize): void {
  let lows = v128.load32_splat(low);
  let highs = v128.load32_splat(high);
  const end = values + (count << 2);
  let at = values;
  for (; at + 16 <= end; at += 16) {
    lows = f32x4.pmin(lows, v128.load(at));
    highs = f32x4.pmax(highs, v128.load(at));
  }
  for (; at < end; at += 4) {
    lows = f32x4.pmin(lows, v128.load32_splat(at));
    highs = f32x4.pmax(highs, v128.load32_splat(at));
  }
  lows = f32x4.pmin(lows, i64x2.shuffle(lows, lows, 1, 0));
  highs = f32x4.pmax(highs, i64x2.shuffle(highs, highs, 1, 0));
  store<f32>(low, min(f32x4.extract_lane(lows, 0), f32x4.extract_lane(lows, 1)));
  store<f32>(high, max(f32x4.extract_lane(highs, 0), f32x4.extract_lane(highs, 1)));
}

function widenEach(lows: usize, highs: usize, values: usize, count: usize): void {
  let at: usize = 0;
  for (; at + 16 <= count << 2; at += 16) {
    v128.store(lows + at, f32x4.pmin(v128.load(lows + at), v128.load(values + at)));
    v128.store(highs + at, f32x4.pmax(v128.load(highs + at), v128.load(values + at)));
  }
  for (; at < count << 2; at += 4) {
    const value = load<f32>(values + at);
    if (value < load<f32>(lows + at)) store<f32>(lows + at, value);
    if (value > load<f32>(highs + at)) store<f32>(highs + at, value);
  }
}

export function widenRanges(
  lows: usize,
  highs: usize,
  values: usize,
  count: usize,
  channels: usize,
  inner: f64,
  channel: usize,
  offset: f64,
): void {
  for (let done: usize = 0; done < count; offset = 0) {
    const at = channel << 2;
    let run: usize;
    if (inner == 1) {
      run = min(count - done, channels - channel);
      widenEach(lows + at, highs + at, values + (done << 2), run);
      channel = 0;
    } else {
      run = <usize>min<f64>(<f64>(count - done), inner - offset);
      widenByRun(lows + at, highs + at, values + (done << 2), run);
      channel = channel + 1 == channels ? 0 : channel + 1;
    }
    done += run;
  }
}

export function spreadChannels(
  out: usize,
  perChannel: usize,
  count: usize,
  channels: usize,
  inner: f64,
  channel: usize,
  offset: f64,
): void {
  for (let done: usize = 0; done < count; offset = 0) {
    let run: usize;
    if (inner == 1) {
      run = min(count - done, channels - channel);
      memory.copy(out + (done << 2), perChannel + (channel << 2), run << 2);
      channel = 0;
    } else {
      run = <usize>min<f64>(<f64>(count - done), inner - offset);
      const value = v128.load32_splat(perChannel + (channel << 2));
      // What spills past the run is overwritten by the next one, or lands in the padding.
      for (let i: usize = 0; i < run; i += 4) v128.store(out + ((done + i) << 2), value);
      channel = channel + 1 == channels ? 0 : channel + 1;
    }
    done += run;
  }
}

export function binValues(
  out: usize,
  values: usize,
  low: f32,
  high: f32,
  bins: i32,
  count: usize,
): void {
  // Halved, so that a range from -3e38 to 3e38 does not overflow.
  const half = f32x4.splat(0.5);
  const origin = f32x4.splat(low * 0.5);
  const width = f32x4.splat(high * 0.5 - low * 0.5);
  const binCount = f32x4.splat(<f32>bins);
  const last = f32x4.splat(<f32>(bins - 1));
  // Adding 2^23 leaves a whole number in the low bits.
  const toInteger = f32x4.splat(8388608);
  for (let at: usize = 0; at < count << 2; at += 16) {
    const value = v128.load(values + at);
    const place = f32x4.mul(f32x4.div(f32x4.sub(f32x4.mul(value, half), origin), width), binCount);
    const bin = f32x4.floor(f32x4.pmin(last, f32x4.pmax(f32x4.splat(0), place)));
    const finite = f32x4.lt(f32x4.abs(value), f32x4.splat(Infinity));
    v128.store(out + at, f32x4.add(v128.bitselect(bin, binCount, finite), toInteger));
  }
}
