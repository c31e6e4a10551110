import type { MergeMethod } from '../define';
import { modelStock } from './modelStock';
import { namex } from './namex';
import { passthrough } from './passthrough';
import { nuslerp, slerp } from './slerp';
import { karcher, multislerp } from './sphericalMeans';

export const GEOMETRIC_METHODS: MergeMethod[] = [
  namex,
  slerp,
  nuslerp,
  multislerp,
  karcher,
  modelStock,
  passthrough,
];
