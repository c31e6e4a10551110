// Interpolation along the arc between two vectors.
import { clamp } from '../../../compute/numbers';
import { WEIGHT } from '../define';
import { angleMap, meanAngle } from './angles';
import type { Gram } from './gram';
import { defineGeometric, type Weighing } from './pipeline';

/** Beyond this cosine, slerp follows the straight line. */
const NEARLY_PARALLEL = 0.9995;
/** The same for nuslerp: as near to 1 as float32 inputs can tell. */
const PARALLEL = 1 - 1e-7;

/** `lengthOf` is what a vector of some norm is divided by to get its direction. */
function alongArc(
  gram: Gram,
  t: number,
  straightBeyond: number,
  lengthOf: (norm: number) => number,
): Weighing {
  const cosine = clamp(gram.at(0, 1) / (lengthOf(gram.norm(0)) * lengthOf(gram.norm(1))), -1, 1);
  const angle = Math.acos(cosine);
  const straight = Math.abs(cosine) > straightBeyond || gram.isOfOneVector();
  const coefficient = (share: number): number =>
    straight ? share : Math.sin(share * angle) / Math.sin(angle);
  return {
    coefficients: [coefficient(1 - t), coefficient(t)],
    findings: { angle: meanAngle(gram), t },
  };
}

export const slerp = defineGeometric<{ t: number }>({
  id: 'slerp',
  title: 'SLERP',
  purpose:
    'Moves each tensor from the base towards one expert along the arc between them, which keeps the length that a plain average loses.',
  citation: 'Shoemake, "Animating Rotation with Quaternion Curves", 1985, as mergekit applies it',
  needs: { base: true, fisher: false, experts: { min: 1, max: 1 } },
  space: 'weights',
  includesBase: true,
  winner: 'largest',
  parameters: [
    {
      name: 't',
      help: 'How far to go: 0 gives the base and 1 the expert.',
      type: 'number',
      default: 0.5,
      tuning: { values: [0.25, 0.5, 0.75, 1] },
      slider: { min: 0, max: 1, step: 0.01 },
    },
  ],

  weigh: (gram, { t }) => alongArc(gram, t, NEARLY_PARALLEL, (norm) => (norm > 1e-8 ? norm : 1)),

  charts: (tensors) => [
    angleMap(
      tensors,
      "Between the base's weights and the expert's. Under 1.8 degrees, SLERP is a plain weighted average.",
    ),
  ],
});

interface NuslerpParameters {
  weight: number[];
  nuslerp_flatten: boolean;
  nuslerp_row_wise: boolean;
}

export const nuslerp = defineGeometric<NuslerpParameters>({
  id: 'nuslerp',
  title: 'NuSLERP',
  purpose:
    'Interpolates along the arc between two experts: between their changes if there is a base, else between their weights.',
  citation: "mergekit's variant of SLERP",
  needs: { base: false, fisher: false, experts: { min: 2, max: 2 } },
  space: 'either',
  winner: 'largest',
  parameters: [
    {
      ...WEIGHT,
      help: "How much an expert counts. The second one's share of the two is how far to go along the arc.",
      slider: { min: 0, max: 1, step: 0.01 },
    },
    {
      name: 'nuslerp_flatten',
      help: 'Treat a tensor as one vector. If false, each vector along its last axis has an arc of its own.',
      type: 'boolean',
      default: true,
    },
    {
      name: 'nuslerp_row_wise',
      help: "With nuslerp_flatten=false, take the vectors along the first axis instead: a matrix's columns.",
      type: 'boolean',
      default: false,
    },
  ],

  settle(parameters, _experts, notes) {
    if (parameters.nuslerp_flatten && parameters.nuslerp_row_wise)
      notes.push('nuslerp_row_wise has no effect unless nuslerp_flatten is false.');
    return parameters;
  },

  extent({ nuslerp_flatten: flatten, nuslerp_row_wise: rowWise }) {
    if (flatten) return 'tensor';
    return rowWise ? 'firstAxis' : 'lastAxis';
  },

  weigh(gram, { weight: [first, second] }) {
    if (gram.size === 1) return { coefficients: [1] };
    const t = Math.abs(first + second) < 1e-6 ? 0.5 : second / (first + second);
    return alongArc(gram, t, PARALLEL, (norm) => Math.max(norm, 1e-7));
  },

  charts: (tensors) => [
    angleMap(tensors, "Between the two experts' changes, or without a base their weights."),
  ],
});
