// Update rules, with PyTorch's definitions and defaults.

/** Changes one tensor in place. It is called once per step, and may keep state between calls. */
export type Update = (values: Float32Array, gradient: Float32Array, rate: number) => void;

/** Starts the updates of a tensor with `count` elements. */
export type Optimiser = (count: number) => Update;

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
