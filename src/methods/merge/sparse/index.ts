import type { MergeMethod } from '../define';
import { arceeFusion } from './arceeFusion';
import { nearSwap } from './nearSwap';
import { ram, ramPlus } from './ram';
import { sce } from './sce';
import {
  breadcrumbs,
  breadcrumbsTies,
  dareLinear,
  dareTies,
  della,
  dellaLinear,
} from './taskVectors';

export const SPARSE_METHODS: MergeMethod[] = [
  dareTies,
  dareLinear,
  della,
  dellaLinear,
  breadcrumbs,
  breadcrumbsTies,
  sce,
  ram,
  ramPlus,
  nearSwap,
  arceeFusion,
];
