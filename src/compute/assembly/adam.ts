import { pinnedFloat } from './lanes';

export function followMoments(
  means: usize,
  squares: usize,
  gradient: usize,
  beta1: f64,
  beta2: f64,
  count: usize,
): void {
  const keptMean = pinnedFloat(<f32>beta1);
  const newMean = pinnedFloat(<f32>(1 - beta1));
  const keptSquare = pinnedFloat(<f32>beta2);
  const newSquare = pinnedFloat(<f32>(1 - beta2));
  for (let at: usize = 0; at < count << 2; at += 16) {
    const slope = v128.load(gradient + at);
    const mean = f32x4.add(f32x4.mul(v128.load(means + at), keptMean), f32x4.mul(slope, newMean));
    const square = f32x4.add(
      f32x4.mul(v128.load(squares + at), keptSquare),
      f32x4.mul(f32x4.mul(slope, newSquare), slope),
    );
    v128.store(means + at, mean);
    v128.store(squares + at, square);
    v128.store(gradient + at, f32x4.sqrt(square));
  }
}

export function stepByMoments(
  values: usize,
  means: usize,
  roots: usize,
  kept: f32,
  stride: f32,
  epsilon: f32,
  count: usize,
): void {
  const keeps = pinnedFloat(kept);
  const strides = pinnedFloat(stride);
  const epsilons = pinnedFloat(epsilon);
  for (let at: usize = 0; at < count << 2; at += 16) {
    const step = f32x4.div(v128.load(means + at), f32x4.add(v128.load(roots + at), epsilons));
    v128.store(
      values + at,
      f32x4.sub(f32x4.mul(v128.load(values + at), keeps), f32x4.mul(step, strides)),
    );
  }
}

export function stepCoefficients(
  weights: usize,
  coefficients: usize,
  direction: usize,
  means: usize,
  roots: usize,
  stride: f32,
  epsilon: f32,
  count: usize,
): void {
  const strides = pinnedFloat(stride);
  const epsilons = pinnedFloat(epsilon);
  for (let at: usize = 0; at < count << 2; at += 16) {
    const change = v128.load(direction + at);
    const step = f32x4.div(
      f32x4.mul(change, v128.load(means + at)),
      f32x4.add(f32x4.mul(f32x4.abs(change), v128.load(roots + at)), epsilons),
    );
    const coefficient = f32x4.sub(v128.load(coefficients + at), f32x4.mul(step, strides));
    v128.store(coefficients + at, coefficient);
    v128.store(weights + at, f32x4.add(v128.load(weights + at), f32x4.mul(coefficient, change)));
  }
}
