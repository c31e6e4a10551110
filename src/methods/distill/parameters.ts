// The parameters that say what a distillation's student is.
import type { ParameterSpec } from '../../protocol/methods';
import { choice } from '../learning';
import { MULTIPLE } from '../model/channels/widths';

export interface Enrolment {
  width: number;
  multiple?: number;
  start: 'trained' | 'random';
  keep_zeros: boolean;
}

export const USUAL_WIDTH = 0.5;

export const STUDENT: ParameterSpec[] = [
  {
    name: 'width',
    help: "Without a student: the share of the teacher's channels that its copy keeps.",
    type: 'number',
    above: 0,
    max: 1,
    default: USUAL_WIDTH,
    slider: { min: 0.1, max: 1, step: 0.05 },
  },
  MULTIPLE,
  choice(
    'start',
    "Start from the student's weights, which for a copy are the teacher's largest channels, or afresh.",
    ['trained', 'random'],
  ),
  {
    name: 'keep_zeros',
    help: 'Hold the zeros of a pruned student at zero.',
    type: 'boolean',
    default: true,
  },
];
