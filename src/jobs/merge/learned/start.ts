// The merge that a learned one starts from: the base, a method on weights, or a finished model.
import { matchTensors, sameShape } from '../../../checkpoint/names';
import type { Checkpoint, Tensor } from '../../../checkpoint/types';
import type { Context } from '../../../compute/context';
import { readFloats } from '../../../graph/weights';
import { BASE, usualScale, type Start } from '../../../methods/merge/learned/define';
import { Preparations } from '../../../methods/merge/prepare';
import { taskArithmetic } from '../../../methods/merge/taskArithmetic';
import { parameterError } from '../../../methods/parameters';
import { findMergeMethod } from '../../../methods/registry';
import { InputError } from '../../../protocol/errors';
import type { ParameterValues } from '../../../protocol/methods';
import type { MergeStep } from '../../../protocol/recipe';
import { openModel } from '../../models';
import { checkMergeable } from '../align';
import type { MergedTensor } from '../lineup';
import { mergeTensor, tuningAxes, type Axis } from '../measured/tuning';
import { optionsOf } from '../options';
import { planMerge, type MergePlan } from '../plan';

/** Has the values of every merged tensor. */
interface Finished {
  model?: Checkpoint;
  tensors: Map<MergedTensor, Tensor>;
}

interface ByMethod {
  step: MergeStep;
  /** What is left to tune. */
  axes: Axis[];
}

export type Starting = Finished | ByMethod;

async function finishedModel({ lineup }: MergePlan, path: string): Promise<Finished> {
  const model = await openModel(path);
  checkMergeable(model);
  const counterparts = matchTensors(lineup.template, model);
  const tensors = lineup.merged.map((tensor): [MergedTensor, Tensor] => {
    const found = counterparts.get(tensor.target);
    if (found && sameShape(found, tensor.target)) return [tensor, found];
    throw new InputError(
      model.path,
      `It has no tensor that matches ${tensor.target.name}.`,
      'Give start_model a merge of the same base and experts.',
    );
  });
  return { model, tensors: new Map(tensors) };
}

export async function planStart(
  step: MergeStep,
  plan: MergePlan,
  { method: id, lambda, model }: Start,
  canTune: boolean,
): Promise<Starting> {
  const method = model === undefined && id !== BASE ? findMergeMethod(id) : undefined;
  const scales = method?.parameters.some(({ name }) => name === 'lambda');
  if (lambda !== undefined && !scales)
    throw parameterError(
      'lambda',
      `The start, ${model ?? id}, has nothing to scale.`,
      'Leave it unset.',
    );
  if (model !== undefined && step.parameters?.start !== undefined)
    throw parameterError('start', 'start_model takes its place.', 'Leave one of the two unset.');
  if (model !== undefined) return finishedModel(plan, model);
  if (!method) return { tensors: new Map(plan.lineup.merged.map((each) => [each, each.base])) };

  const options = optionsOf(plan.method).map(({ name }) => name);
  const shared = Object.entries(step.parameters ?? {}).filter(([name]) => options.includes(name));
  const withValues = (values: ParameterValues): MergeStep => ({
    method: id,
    base: step.base,
    experts: step.experts.map(({ model, name, data }) => ({ model, name, data })),
    parameters: {
      ...Object.fromEntries(shared),
      ...values,
      ...(lambda !== undefined && { lambda }),
    },
  });
  const axes = canTune ? tuningAxes(method, withValues({})) : [];
  if (axes.length > 0) return { step: withValues({}), axes };
  const usual = method.parameters.flatMap(({ name, suggested }) =>
    suggested === undefined ? [] : [[name, suggested] as const],
  );
  const scale = method === taskArithmetic && { lambda: usualScale(step.experts.length) };
  return { step: withValues({ ...Object.fromEntries(usual), ...scale }), axes };
}

export interface Started {
  /** Merges the tensors that nothing else gives values for. */
  plan?: MergePlan;
  read(tensor: MergedTensor): Promise<Float32Array>;
  /** Set where it is the base plus the summed changes times this. */
  scale?: number;
}

export function startFromTensors({ tensors }: Finished): Started {
  return { read: (tensor) => Promise.resolve(readFloats(tensors.get(tensor) ?? tensor.base)) };
}

/** For the solves of a matrix method, which are asked for again and again. */
const PREPARATIONS_BYTES = 1 << 28;

export async function startByMethod(
  step: MergeStep,
  { lineup, seed }: MergePlan,
  context: Context,
): Promise<Started> {
  const plan = { ...(await planMerge(step, seed)), lineup };
  const preparations = new Preparations(PREPARATIONS_BYTES);
  return {
    plan,
    read: (tensor) => mergeTensor(plan, tensor, preparations, context),
    scale: plan.method === taskArithmetic ? Number(plan.parameters.lambda) : undefined,
  };
}
