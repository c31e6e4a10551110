// The experts of a merge as graphs in which a merged weight has one name: the output's.
import { sameShape } from '../../../checkpoint/names';
import type { Tensor } from '../../../checkpoint/types';
import { withWeightsRenamed } from '../../../graph/copies';
import type { Value } from '../../../graph/types';
import { readFloats } from '../../../graph/weights';
import { nestedNodes, withoutUnused } from '../../../graph/wiring';
import type { Expert, Lesson } from '../../../methods/merge/learned/lesson';
import { InputError } from '../../../protocol/errors';
import type { ExpertEntry } from '../../../protocol/recipe';
import type { Runnable } from '../../running/runnable';
import type { MergedTensor } from '../lineup';
import { mergedTensorFinder, openExpert, type Trial } from '../measured/trials';
import type { MergePlan } from '../plan';

/** Before the names of an expert's weights that are not merged. */
const OWN = 'own~';

function portsOf({ graph }: Expert): string {
  return graph.inputs
    .map(({ name }) => name)
    .sort()
    .join(', ');
}

function checkAlike({ lineup }: MergePlan, experts: Expert[]): void {
  experts.forEach((expert, position) => {
    const resized = lineup.merged.find(
      ({ base, experts: own }) => !sameShape(base, own[position] ?? base),
    );
    if (resized)
      throw new InputError(
        expert.path,
        `Its ${resized.target.name} has another vocabulary size than the base's, so one body cannot run both.`,
        'Use a method that needs only weights, such as ties.',
      );
    if (portsOf(expert) !== portsOf(experts[0]))
      throw new InputError(
        expert.path,
        `It takes ${portsOf(expert)}, and ${experts[0].name} takes ${portsOf(experts[0])}.`,
        'Export all the experts in the same way.',
      );
  });
}

export interface OpenLesson {
  lesson: Lesson;
  models: Runnable[];
  /** By the lesson's names. */
  sources: Map<Value, MergedTensor>;
}

/** `entries` say which experts have data to learn from, and not only to be tested on. */
export async function openLesson(
  plan: MergePlan,
  entries: Pick<ExpertEntry, 'data'>[],
  trials: Trial[],
): Promise<OpenLesson> {
  const sources = new Map<Value, MergedTensor>();
  const sourceOf = (name: Value): MergedTensor => {
    const source = sources.get(name);
    if (!source) throw new Error(`"${name}" is not a merged weight.`);
    return source;
  };
  const copies = new Map<string, Value>();
  const [experts, models]: [Expert[], Runnable[]] = [[], []];
  for (const [position, { name, checkpoint }] of plan.lineup.experts.entries()) {
    const trial = trials.find((each) => each.position === position);
    const model = trial?.model ?? (await openExpert(plan, position));
    const graph = withoutUnused(model.network().graph);
    const branching = graph.nodes.find((node) => nestedNodes(node).length > 0);
    if (branching)
      throw new InputError(
        checkpoint.path,
        `Its graph has the operator ${branching.op}, and a merge that learns cannot look inside it.`,
        'Use the safetensors model, or an export without control flow.',
      );
    const find = mergedTensorFinder(plan, position);
    const [names, tensors] = [new Map<Value, Value>(), new Map<Value, Tensor>()];
    for (const tensor of checkpoint.tensors.filter(({ name }) => graph.weights.has(name))) {
      const source = find(tensor);
      const common = source?.target.name ?? OWN + tensor.name;
      names.set(tensor.name, common);
      tensors.set(common, tensor);
      if (!source) continue;
      sources.set(common, source);
      for (const other of plan.lineup.merged)
        if (other !== source && other.experts[position] === tensor)
          copies.set(other.target.name, common);
    }
    models.push(model);
    experts.push({
      name,
      path: checkpoint.path,
      graph: withWeightsRenamed(graph, (own) => names.get(own) ?? own),
      task: model.task,
      config: checkpoint.config,
      folders: model.folders,
      tensors,
      read: (weight) =>
        readFloats(
          tensors.get(weight) ?? sourceOf(weight).experts[position] ?? sourceOf(weight).base,
        ),
      examples: entries[position].data === undefined ? undefined : trial?.tuning,
    });
  }
  checkAlike(plan, experts);
  const lesson: Lesson = {
    experts,
    merged: new Map([...sources].map(([name, { target }]) => [name, target])),
    copies: new Map([...copies].filter(([name]) => !sources.has(name))),
    readBase: (name) => readFloats(sourceOf(name).base),
    seed: plan.seed,
  };
  return { lesson, models, sources };
}
