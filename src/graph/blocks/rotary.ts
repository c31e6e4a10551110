// Rotary position embeddings (RoPE), and the ways of stretching them over a longer context.
import { floatTensor, type GraphBuilder } from '../builder';
import type { Value } from '../types';
import type { Settings } from './settings';
import { cast } from './text';

interface Rotation {
  /** Radians per token, for each pair of channels. */
  frequencies: number[];
  /** Multiplies queries and keys. */
  gain?: number;
}

interface Unscaled {
  frequencies: number[];
  base: number;
  /** The context that the model was first trained on. */
  context: number;
}

type Scaling = (rope: Settings, unscaled: Unscaled) => Rotation;

/** Slows a frequency by `factor` in full where `share` is 1 or more, and not at all where it is 0 or less. */
function slowed(frequency: number, factor: number, share: number): number {
  const clamped = Math.min(1, Math.max(0, share));
  return frequency * (1 - clamped + clamped / factor);
}

const llama3: Scaling = (rope, { frequencies, context }) => {
  const [factor, low, high] = ['factor', 'low_freq_factor', 'high_freq_factor'].map((key) =>
    rope.number(key),
  );
  const turns = (frequency: number): number => (context * frequency) / (2 * Math.PI);
  return {
    frequencies: frequencies.map((frequency) =>
      slowed(frequency, factor, (high - turns(frequency)) / (high - low)),
    ),
  };
};

const yarn: Scaling = (rope, { frequencies, base, context }) => {
  const factor = rope.number('factor');
  const pairs = frequencies.length;
  const pairThatTurns = (turns: number): number =>
    (pairs * Math.log(context / (2 * Math.PI * turns))) / Math.log(base);
  const [fast, slow] = [
    pairThatTurns(rope.number('beta_fast', 32)),
    pairThatTurns(rope.number('beta_slow', 1)),
  ];
  const truncate = rope.flag('truncate', true);
  const first = Math.max(0, truncate ? Math.floor(fast) : fast);
  const last = Math.min(2 * pairs - 1, truncate ? Math.ceil(slow) : slow);
  const gainAt = (strength: number): number => 1 + 0.1 * strength * Math.log(Math.max(1, factor));
  const [above, below] = [rope.number('mscale', 0), rope.number('mscale_all_dim', 0)];
  return {
    frequencies: frequencies.map((frequency, pair) =>
      slowed(frequency, factor, (pair - first) / (last - first || 0.001)),
    ),
    gain: rope.number(
      'attention_factor',
      above && below ? gainAt(above) / gainAt(below) : gainAt(1),
    ),
  };
};

const SCALINGS: Record<string, Scaling> = {
  default: (_, { frequencies }) => ({ frequencies }),
  linear: (rope, { frequencies }) => ({
    frequencies: frequencies.map((frequency) => frequency / rope.number('factor')),
  }),
  llama3,
  yarn,
};

function rotationOf(settings: Settings, headWidth: number): Rotation {
  // transformers 5 moved `rope_theta` and `rope_scaling` into `rope_parameters`.
  const key = settings.has('rope_scaling') ? 'rope_scaling' : 'rope_parameters';
  const rope = settings.section(key);
  if (rope.has('full_attention') || rope.has('sliding_attention'))
    throw settings.unsupported(key, 'one rotation for all layers');
  for (const place of [settings, rope]) place.only('partial_rotary_factor', 1);
  const base = rope.number('rope_theta', settings.number('rope_theta', 10_000));
  const original = 'original_max_position_embeddings';
  const context = settings.count(
    original,
    rope.count(original, settings.count('max_position_embeddings', 2048)),
  );
  const frequencies = Array.from(
    { length: headWidth / 2 },
    (_, pair) => base ** ((-2 * pair) / headWidth),
  );
  const scaling = rope.choice(rope.has('rope_type') ? 'rope_type' : 'type', SCALINGS, 'default');
  return scaling(rope, { frequencies, base, context });
}

/** A function that rotates queries or keys of [batch, tokens, heads, headWidth]. */
export function rotary(
  builder: GraphBuilder,
  settings: Settings,
  positions: Value,
  headWidth: number,
): (x: Value) => Value {
  if (headWidth % 2 !== 0) throw settings.invalid('head_dim', 'even');
  const { frequencies, gain = 1 } = rotationOf(settings, headWidth);
  // Negative angles in the first half give the sine the sign that the rotation needs there.
  const signed = builder.constant(
    floatTensor([...frequencies.map((frequency) => -frequency), ...frequencies]),
  );
  const column = builder.op('Unsqueeze', [
    cast(builder, positions, 'float32'),
    builder.ints([1, 2]),
  ]);
  const angles = builder.op('Mul', [column, signed]);
  const [cos, sin] = ['Cos', 'Sin'].map((op) =>
    builder.op('Mul', [builder.op(op, [angles]), builder.float(gain)]),
  );
  return (x) => {
    const halves = builder.opWithOutputs(
      'Split',
      [x, builder.ints([headWidth / 2, headWidth / 2])],
      2,
      { axis: 3 },
    );
    const swapped = builder.op('Concat', halves.toReversed(), { axis: 3 });
    return builder.op('Add', [builder.op('Mul', [x, cos]), builder.op('Mul', [swapped, sin])]);
  };
}
