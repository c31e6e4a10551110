// Update rules, with PyTorch's definitions and defaults.

/** Changes one tensor in place. It is called once per step, and may keep state between calls. */
export type Update = (values: Float32Array, gradient: Float32Array, rate: number) => void;

/** Starts the updates of a tensor with `count` elements. */
export type Optimiser = (count: number) => Update;

/** `kept` are the velocities of an earlier stretch of training, which this one then updates. */
export function sgd(
  { momentum = 0, weightDecay = 0, nesterov = false } = {},
  kept?: Float32Array,
): Optimiser {
  return (count) => {
    const velocities = momentum === 0 ? undefined : (kept ?? new Float32Array(count));
    return (values, gradient, rate) => {
      for (let index = 0; index < count; index++) {
        let slope = gradient[index] + weightDecay * values[index];
        if (velocities) {
          velocities[index] = momentum * velocities[index] + slope;
          slope = nesterov ? slope + momentum * velocities[index] : velocities[index];
        }
        values[index] -= rate * slope;
      }
    };
  };
}

/**
 * Straight-through training: the graph reads rounded weights, their gradient moves `latent`, and
 * `round` makes them anew from that.
 */
export function onLatent(
  latent: Float32Array,
  round: (latent: Float32Array, into: Float32Array) => void,
  optimiser: Optimiser,
): Optimiser {
  return (count) => {
    const update = optimiser(count);
    return (values, gradient, rate) => {
      update(latent, gradient, rate);
      round(latent, values);
    };
  };
}

/** Keeps at zero the weights whose mask is 0. */
export function masked(mask: Float32Array, optimiser: Optimiser): Optimiser {
  return (count) => {
    const update = optimiser(count);
    return (values, gradient, rate) => {
      update(values, applyMask(gradient, mask), rate);
      applyMask(values, mask);
    };
  };
}

/** In place. What it zeroes is +0, whose bytes compress better than a mix of signs. */
export function applyMask(values: Float32Array, mask: Float32Array): Float32Array {
  for (let at = 0; at < values.length; at++) if (mask[at] === 0) values[at] = 0;
  return values;
}
