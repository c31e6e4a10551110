// A base whose output layer is its embedding, merged with experts that have one of their own.
import { inputEmbedding } from '../../checkpoint/names';
import { headOf, isTied, ownHeadOf } from '../../checkpoint/tying';
import type { Checkpoint } from '../../checkpoint/types';
import { lineUp, type Lineup, type MergeInputs } from './lineup';
import type { MergeOptions } from './options';
import { renamed } from './stacking';

function withHead(model: Checkpoint, name: string): Checkpoint {
  const embedding = inputEmbedding(model);
  if (!embedding || headOf(model)) return model;
  const head = renamed(embedding, name);
  const byName = new Map([...model.byName, [name, head]]);
  return { ...model, tensors: [...model.tensors, head], byName };
}

export function lineUpWithHeads(inputs: MergeInputs, options: MergeOptions): Lineup {
  const donor = inputs.base ?? inputs.experts[0];
  const head = isTied(donor) ? inputs.experts.map(ownHeadOf).find(Boolean) : undefined;
  if (!head || options.head !== undefined) return lineUp(inputs, options);
  if (!options.untie) {
    const lineup = lineUp(inputs, options);
    lineup.warnings.push(
      `The output layer of ${donor.label} is tied to its embedding, and an expert has its own ${head.name}. Set untie=true to merge that into the output.`,
    );
    return lineup;
  }
  const views = new Map(
    [donor, ...inputs.experts].map((model) => [model, withHead(model, head.name)]),
  );
  const viewOf = (model: Checkpoint): Checkpoint => views.get(model) ?? model;
  const { base, experts } = inputs;
  const lineup = lineUp(
    { ...inputs, base: base && viewOf(base), experts: experts.map(viewOf) },
    options,
  );
  lineup.configEdits.tie_word_embeddings = false;
  lineup.notes.push(
    `The output has its own ${head.name}, for which tied models lend their embedding.`,
  );
  return lineup;
}
