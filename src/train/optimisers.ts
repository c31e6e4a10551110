// Update rules, with PyTorch's definitions and defaults.

/** Changes one tensor in place. It is called once per step, and may keep state between calls. */
export type Update = (values: Float32Array, gradient: Float32Array, rate: number) => void;

/** Starts the updates of a tensor with `count` elements. */
export type Optimiser = (count: number) => Update;

/** With `weightDecay` this is AdamW: the decay does not pass through the moments. */
export function adam({
  beta1 = 0.9,
  beta2 = 0.999,
  epsilon = 1e-8,
  weightDecay = 0,
} = {}): Optimiser {
  return (count) => {
    const [means, squares] = [new Float32Array(count), new Float32Array(count)];
    let step = 0;
    return (values, gradient, rate) => {
      step++;
      const stride = rate / (1 - beta1 ** step);
      const correction = 1 / (1 - beta2 ** step);
      const kept = 1 - rate * weightDecay;
      for (let index = 0; index < count; index++) {
        const slope = gradient[index];
        const mean = (means[index] = beta1 * means[index] + (1 - beta1) * slope);
        const square = (squares[index] = beta2 * squares[index] + (1 - beta2) * slope * slope);
        values[index] =
          kept * values[index] - (stride * mean) / (Math.sqrt(square * correction) + epsilon);
      }
    };
  };
}

export function sgd({ momentum = 0, weightDecay = 0 } = {}): Optimiser {
  return (count) => {
    const velocities = momentum === 0 ? undefined : new Float32Array(count);
    return (values, gradient, rate) => {
      for (let index = 0; index < count; index++) {
        let slope = gradient[index] + weightDecay * values[index];
        if (velocities) slope = velocities[index] = momentum * velocities[index] + slope;
        values[index] -= rate * slope;
      }
    };
  };
}
