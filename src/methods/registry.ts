import { closest } from 'fastest-levenshtein';
import { InputError } from '../protocol/errors';
import type { MethodInfo } from '../protocol/methods';
import type { ReworkKind } from '../protocol/recipe';
import { gab } from './adapt/gab';
import { gradTransformer } from './adapt/gradTransformer';
import { vaem } from './adapt/vaem';
import { factorTransfer } from './distill/factorTransfer';
import { mad } from './distill/mad';
import { retainAcquire } from './distill/retainAcquire';
import { kd } from './distill/kd';
import type { MergeMethod } from './merge/define';
import { fisher } from './merge/fisher';
import { fisherMedian, plainMedian } from './merge/fisherMedian';
import { modelStock } from './merge/geometric/modelStock';
import { namex } from './merge/geometric/namex';
import { passthrough } from './merge/geometric/passthrough';
import { nuslerp, slerp } from './merge/geometric/slerp';
import { karcher, multislerp } from './merge/geometric/sphericalMeans';
import { fda } from './merge/learned/fda';
import { mass } from './merge/learned/mass';
import { osrm } from './merge/learned/osrm';
import { prodistill } from './merge/learned/prodistill';
import { react } from './merge/learned/react';
import { regmean } from './merge/learned/regmean';
import { tak, takRetrofit } from './merge/learned/tak';
import { linear } from './merge/linear';
import { ace } from './merge/matrix/ace';
import { tsv } from './merge/matrix/tsv';
import { arceeFusion } from './merge/sparse/arceeFusion';
import { nearSwap } from './merge/sparse/nearSwap';
import { ram, ramPlus } from './merge/sparse/ram';
import { sce } from './merge/sparse/sce';
import {
  breadcrumbs,
  breadcrumbsTies,
  dareLinear,
  dareTies,
  della,
  dellaLinear,
} from './merge/sparse/taskVectors';
import { taskArithmetic } from './merge/taskArithmetic';
import { ties } from './merge/ties';
import { aps } from './prune/aps';
import { crossDistill } from './prune/crossDistill';
import { dcil } from './prune/dcil';
import { kqp } from './prune/kqp';
import { magnitude } from './prune/magnitude';
import type { QuantizeMethod } from './quantize/define';
import { gptq } from './quantize/gptq';
import { ddpq } from './quantize/learned/ddpq';
import { fqn, fqnCalibration } from './quantize/learned/fqn';
import { genie } from './quantize/learned/genie';
import { inlierq } from './quantize/learned/inlierq';
import { mrem } from './quantize/learned/mrem';
import { psgd } from './quantize/learned/psgd';
import { sadag } from './quantize/learned/sadag';
import { tws } from './quantize/learned/tws';
import { rtn } from './quantize/rtn';
import { spiq } from './quantize/spiq';
import { taptq } from './quantize/taptq';
import { wes } from './quantize/wes';
import type { ReworkMethod } from './rework';

/** In the order they are offered. */
export const MERGE_METHODS: MergeMethod[] = [
  fisherMedian,
  ties,
  plainMedian,
  fisher,
  taskArithmetic,
  linear,
  prodistill,
  regmean,
  fda,
  react,
  mass,
  tak,
  takRetrofit,
  osrm,
  ace,
  tsv,
  namex,
  dareTies,
  dareLinear,
  della,
  dellaLinear,
  breadcrumbs,
  breadcrumbsTies,
  sce,
  ram,
  ramPlus,
  modelStock,
  multislerp,
  karcher,
  nuslerp,
  slerp,
  nearSwap,
  arceeFusion,
  passthrough,
];

/** In the order they are offered. They run in this order too. */
export const QUANTIZE_METHODS: QuantizeMethod[] = [
  rtn,
  gptq,
  wes,
  spiq,
  taptq,
  genie,
  sadag,
  ddpq,
  mrem,
  tws,
  psgd,
  fqn,
  fqnCalibration,
  inlierq,
];

/** In the order they are offered. */
export const REWORK_METHODS: ReworkMethod[] = [
  magnitude,
  crossDistill,
  dcil,
  aps,
  kqp,
  kd,
  factorTransfer,
  mad,
  retainAcquire,
  gab,
  gradTransformer,
  vaem,
];

function findMethod<Method extends MethodInfo>(methods: Method[], id: string): Method {
  const method = methods.find((candidate) => candidate.id === id);
  if (method) return method;
  const ids = methods.map((candidate) => candidate.id);
  const advice = `Did you mean "${closest(id, ids)}"? The ${methods[0].kind} methods are ${ids.join(', ')}.`;
  throw new InputError(`Method "${id}"`, 'There is no such method.', advice);
}

export function findMergeMethod(id: string): MergeMethod {
  return findMethod(MERGE_METHODS, id);
}

export function findQuantizeMethod(id: string): QuantizeMethod {
  return findMethod(QUANTIZE_METHODS, id);
}

export function reworkMethods(kind: ReworkKind): ReworkMethod[] {
  return REWORK_METHODS.filter((method) => method.kind === kind);
}

export function findReworkMethod(kind: ReworkKind, id: string): ReworkMethod {
  const other = REWORK_METHODS.find((method) => method.id === id && method.kind !== kind);
  if (!other) return findMethod(reworkMethods(kind), id);
  throw new InputError(`Method "${id}"`, `It does not ${kind}.`, `Use it with ${other.kind}.`);
}

export function describeMethod({
  id,
  kind,
  title,
  purpose,
  citation,
  needs,
  learns,
  advanced,
  withoutFisher,
  parameters,
}: MethodInfo): MethodInfo {
  return { id, kind, title, purpose, citation, needs, learns, advanced, withoutFisher, parameters };
}
