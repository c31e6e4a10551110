// Slices become views of the models that all have the output's layers, which then line up as usual.
import { inputEmbedding } from '../../checkpoint/names';
import type { Checkpoint, ModelConfig, Tensor } from '../../checkpoint/types';
import type { MergeMethod } from '../../methods/merge/define';
import type { CurveChart } from '../../protocol/charts';
import { InputError } from '../../protocol/errors';
import { formatInteger, plural } from '../../protocol/format';
import { countsBase, expertCountProblem } from './choice';
import { depthOf } from './layers';
import { lineUp, type Lineup, type MergeInputs, type SlicePlace } from './lineup';
import type { MergeOptions } from './options';
import {
  afterWithHead,
  checkStackable,
  outputHead,
  renamed,
  restackedConfig,
  takeApart,
  type StackedModel,
} from './stacking';

export interface OpenSlice {
  base?: Checkpoint;
  sources: { model: Checkpoint; range: [number, number] }[];
}

interface Source {
  model: StackedModel;
  first: number;
}

interface Run {
  sources: Source[];
  /** The slice's base if that is a source, or else its first source. */
  lead: Source;
  length: number;
  place: Omit<SlicePlace, 'depth'>;
}

function checkSlice(
  { base, sources }: OpenSlice,
  index: number,
  method: MergeMethod,
  inputs: MergeInputs,
  partsOf: (model: Checkpoint) => StackedModel,
): Run {
  const fail = (problem: string, advice: string): never => {
    throw new InputError(`Slice ${index + 1}`, problem, advice);
  };
  const lengths = sources.map(({ range: [first, end] }) => end - first);
  if (new Set(lengths).size > 1)
    fail(
      `Its sources have ${lengths.join(' and ')} layers.`,
      'Give each a layer_range of the same length.',
    );
  sources.forEach(({ model, range: [, end] }, at) => {
    const { length } = partsOf(model).layers;
    if (end > length)
      fail(
        `A layer_range ends at ${end}, and ${model.label} has ${plural(length, 'layer')}.`,
        `End it at ${length} at most.`,
      );
    if (sources.findIndex((other) => other.model === model) < at)
      fail(
        `${model.label} is its source twice.`,
        'To repeat layers, give each range a slice of its own.',
      );
  });
  const baseAt = sources.findIndex(({ model }) => model === base);
  if (baseAt < 0 && (method.needs.base || (inputs.base && !countsBase(method))))
    fail(`${method.id} needs the base among its sources.`, 'Add the base with its layer_range.');
  const merged = [...sources.keys()].filter((at) => countsBase(method) || at !== baseAt);
  const problem = merged.length > 0 ? expertCountProblem(method, merged.length) : undefined;
  if (problem) fail(`${method.id} ${problem}`, 'Change its sources, or choose another method.');
  const opened = sources.map(({ model, range: [first] }) => ({ model: partsOf(model), first }));
  return {
    sources: opened,
    lead: opened[Math.max(0, baseAt)],
    length: lengths[0],
    place: {
      index,
      sources: merged,
      members: merged.map((at) => inputs.experts.indexOf(sources[at].model)),
    },
  };
}

function offsetsOf({ length }: Run): number[] {
  return Array.from({ length }, (_, offset) => offset);
}

function sourcesChart(runs: Run[], names: Map<Checkpoint, string>): CurveChart {
  const layers = runs.flatMap((run) => offsetsOf(run).map((offset) => ({ run, offset })));
  const series = [...names].map(([checkpoint, label]) => ({
    label,
    style: 'points' as const,
    points: layers.flatMap(({ run, offset }, layer) =>
      run.sources
        .filter(({ model }) => model.checkpoint === checkpoint)
        .map(({ first }): [number, number] => [layer, first + offset]),
    ),
  }));
  return {
    kind: 'curve',
    title: 'Where the layers come from',
    x: { label: 'Layer of the output', format: 'number' },
    y: { label: 'Layer of the source', format: 'number' },
    series: series.filter(({ points }) => points.length > 0),
  };
}

/** `donor` gives the output its config and its tokenizer. */
function checkVocabulary(output: Checkpoint, head: string | undefined, donor: Checkpoint): void {
  const rows = inputEmbedding(output)?.shape[0];
  const [what, other] =
    [
      ['the last a head', output.byName.get(head ?? '')] as const,
      [`${donor.label} a config and a tokenizer`, inputEmbedding(donor)] as const,
    ].find(([, tensor]) => tensor && tensor.shape[0] !== rows) ?? [];
  if (rows === undefined || !other) return;
  throw new InputError(
    'The slices',
    `The first gives an embedding of ${formatInteger(rows)} tokens, and ${what} of ${formatInteger(other.shape[0])}.`,
    'Add a tokenizer section, which matches their rows by token.',
  );
}

function configWarnings(
  { checkpoint, layers }: StackedModel,
  edits: ModelConfig,
  count: number,
): string[] {
  const warnings: string[] = [];
  if (checkpoint.config && count !== layers.length && !Object.values(edits).includes(count))
    warnings.push(`No layer count was found in config.json: set it to ${count} yourself.`);
  if (new Set(layers.map(({ size }) => size)).size > 1)
    warnings.push(
      `The layers of ${checkpoint.label} are not all alike: check that config.json describes their new order.`,
    );
  return warnings;
}

export function lineUpSlices(
  inputs: MergeInputs,
  slices: OpenSlice[],
  method: MergeMethod,
  options: MergeOptions,
): Lineup {
  const donor = inputs.base ?? inputs.experts[0];
  const template = takeApart(donor, donor);
  const parts = new Map([[donor, template]]);
  const partsOf = (model: Checkpoint): StackedModel => {
    const known = parts.get(model) ?? takeApart(model, donor);
    if (!parts.has(model)) checkStackable(known, template);
    parts.set(model, known);
    return known;
  };
  const runs = slices.map((slice, index) => checkSlice(slice, index, method, inputs, partsOf));
  const [first, last] = [runs[0], runs[runs.length - 1]];
  const head = [template, ...last.sources.map(({ model }) => model)]
    .map(outputHead)
    .find(Boolean)?.name;
  const origins = runs.flatMap((run) =>
    offsetsOf(run).map((offset) => ({ model: run.lead.model, index: run.lead.first + offset })),
  );
  const configEdits = {
    ...restackedConfig(template, origins),
    ...(head !== undefined && !outputHead(template) && { tie_word_embeddings: false }),
  };

  const places = new Map<string, SlicePlace>();
  /** Where a model is no source, the lead's tensors stand in for its own. They are never merged. */
  function viewOf(checkpoint: Checkpoint, asBase = false): Checkpoint {
    const sourceIn = ({ sources, lead }: Run): Source =>
      sources.find(({ model }) => !asBase && model.checkpoint === checkpoint) ?? lead;
    const tensors: Tensor[] = [];
    const add = (added: Tensor[], { place }: Run, depth: number): void => {
      tensors.push(...added);
      for (const { name } of added) places.set(name, { ...place, depth });
    };
    add(sourceIn(first).model.before, first, 0);
    let layer = 0;
    for (const run of runs) {
      const { model, first: start } = sourceIn(run);
      for (const offset of offsetsOf(run)) {
        const prefix = `${template.stack}${layer++}.`;
        const own = [...model.layers[start + offset]].map(([inside, tensor]) =>
          renamed(tensor, prefix + inside),
        );
        add(own, run, depthOf(offset, run.length));
      }
    }
    add(afterWithHead(sourceIn(last).model, head), last, 0);
    return {
      ...checkpoint,
      tensors,
      byName: new Map(tensors.map((tensor) => [tensor.name, tensor])),
      config: checkpoint.config && { ...checkpoint.config, ...configEdits },
    };
  }

  const base = inputs.base && viewOf(inputs.base, true);
  const experts = inputs.experts.map((expert) => viewOf(expert));
  checkVocabulary(base ?? experts[0], head, donor);
  const lineup = lineUp({ ...inputs, base, experts }, options);
  for (const tensor of lineup.merged) tensor.slice = places.get(tensor.target.name);
  // The experts come first, so that they keep their colours.
  const names = new Map(
    [...inputs.experts, ...parts.keys()].map((model) => [
      model,
      lineup.experts[inputs.experts.indexOf(model)]?.name ?? model.label,
    ]),
  );
  const isWhole = runs.length === 1 && first.sources.every((source) => source.first === 0);
  if (!isWhole) lineup.charts.push(sourcesChart(runs, names));
  lineup.notes.push(
    `${plural(slices.length, 'slice')} of ${plural(origins.length, 'layer')} in all.`,
  );
  lineup.warnings.push(...configWarnings(template, configEdits, origins.length));
  return { ...lineup, configEdits };
}
