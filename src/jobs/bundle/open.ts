// A MASS bundle, read from its folder alone.
import { readFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import * as z from 'zod/mini';
import { checkSideFile } from '../../checkpoint/confinement';
import { isFile } from '../../checkpoint/files';
import { openCheckpoint } from '../../checkpoint/open';
import { openPart, PARTS_FOLDER, type Part } from '../../checkpoint/parts';
import type { Checkpoint } from '../../checkpoint/types';
import type { Context } from '../../compute/context';
import { split, whole } from '../../compute/spans';
import type { Dataset } from '../../data/types';
import { floatTensor } from '../../graph/builder';
import { importOnnx } from '../../graph/importOnnx';
import type { Graph, Task, Value, Weights } from '../../graph/types';
import { loadWeights, readFloats } from '../../graph/weights';
import { batchesOf } from '../../data/batches';
import type { WeightReader } from '../../methods/merge/learned/lesson';
import {
  Assembler,
  BUNDLE,
  digestOf,
  graphFile,
  PIECES,
  residualsAt,
  type BundleFacts,
} from '../../methods/merge/learned/mass/bundle';
import { fileFor } from '../../methods/merge/learned/reuse';
import { InputError } from '../../protocol/errors';
import { RecentCache } from '../cache';
import { checkMemory, COPIES } from '../running/memory';
import { TASKS } from '../running/options';

const size = z.int().check(z.positive());
const factsSchema = z.object({
  id: z.string(),
  matrices: z.array(
    z.tuple([z.string(), z.object({ outputs: size, inputs: size, isTransposed: z.boolean() })]),
  ),
  lambda: z.number(),
  orthogonalise: z.boolean(),
  experts: z
    .array(
      z.object({
        name: z.string().check(z.regex(/^[\p{L}\p{N}._-]+$/u)),
        task: z.enum(TASKS),
        graph: z.string(),
        config: z.optional(z.record(z.string(), z.unknown())),
      }),
    )
    .check(z.minLength(2)),
  copies: z.array(z.tuple([z.string(), z.string()])),
  router: z.object({
    layer: z.string(),
    input: z.string(),
    pooling: z.enum(['first', 'mean']),
    rank: size,
    threshold: z.number(),
    top_k: size,
    temperature: z.number().check(z.positive()),
  }),
});

export interface BundledExpert {
  name: string;
  path: string;
  task: Task;
  config?: Record<string, unknown>;
  graph: Graph;
}

const KEPT_MODELS = 4;
/** Examples whose activations are held at a time. */
const ROUTED_AT_ONCE = 2048;

export class Bundle {
  readonly assembler: Assembler;
  private readonly models = new RecentCache<Weights>(KEPT_MODELS);

  /** `model` is the first pass. */
  constructor(
    readonly model: Checkpoint,
    readonly facts: BundleFacts,
    readonly base: Part<unknown>,
    readonly parts: Part<unknown>[],
    readonly experts: BundledExpert[],
  ) {
    this.assembler = new Assembler(facts, (name) => base.floats(name), parts);
  }

  files(): string[] {
    const own = [this.base, ...this.parts, ...this.experts].map(({ path }) => path);
    return [...this.model.stamps.keys(), ...own];
  }

  readonly readFirstPass: WeightReader = (name) => {
    const tensor = this.base.tensors.has(name) ? this.model.byName.get(name) : undefined;
    return tensor ? readFloats(tensor) : this.parts[0].floats(name);
  };

  /** The merge of the selected experts, under the head of `head`. */
  async reader(selected: number[], head: number, context: Context): Promise<WeightReader> {
    const inOrder = selected.toSorted((a, b) => a - b);
    const body = await this.models.remember(inOrder.join(), async () => {
      const weights: Weights = new Map();
      for (const name of this.base.tensors.keys())
        weights.set(name, await this.assembler.merge(context, name, inOrder));
      return weights;
    });
    return (name) => body.get(name) ?? this.parts[head].floats(name);
  }

  /** By the examples' indices. */
  async residuals(
    data: Dataset,
    indices: number[],
    context: Context,
  ): Promise<Map<number, number[]>> {
    const firstPass = { ...this.experts[0], read: this.readFirstPass };
    const found = new Map<number, number[]>();
    for (const { start, count } of split(whole(indices.length), ROUTED_AT_ONCE)) {
      const batches = await batchesOf({ data, indices: indices.slice(start, start + count) });
      const [rows] = await residualsAt(
        firstPass,
        this.assembler,
        [this.facts.router],
        batches,
        context,
      );
      batches.flatMap((batch) => batch.indices).forEach((index, at) => found.set(index, rows[at]));
    }
    return found;
  }
}

/** Its weights are stored as inputs, so whatever the file holds itself is a constant. */
async function readGraph(path: string, isWeight: (name: Value) => boolean): Promise<Graph> {
  const file = await openCheckpoint(path);
  const graph = importOnnx(file);
  const constants = [...loadWeights(graph, file)].map(
    ([name, values]) => [name, floatTensor(values, graph.weights.get(name))] as const,
  );
  const weights = graph.inputs.filter(({ name }) => isWeight(name));
  return {
    ...graph,
    inputs: graph.inputs.filter(({ name }) => !isWeight(name)),
    weights: new Map(weights.map(({ name, shape = [] }) => [name, shape.map(Number)])),
    constants: new Map([...graph.constants, ...constants]),
  };
}

function foreign(path: string): InputError {
  return new InputError(
    path,
    'It belongs to another expert or another merge, or was changed.',
    'Restore the folder as it was written, or merge the experts again.',
  );
}

export async function openBundle(model: Checkpoint): Promise<Bundle> {
  if (basename(model.folder) === PARTS_FOLDER)
    throw new InputError(
      model.path,
      'This is one part of a bundle.',
      `Name ${dirname(model.folder)}.`,
    );
  const pathOf = (file: string): string => {
    const path = join(model.folder, PARTS_FOLDER, file);
    if (!isFile(path))
      throw new InputError(
        model.folder,
        `It is no whole MASS bundle: it lacks ${PARTS_FOLDER}/${file}.`,
        'Name the folder that a merge with mass wrote.',
      );
    checkSideFile(path);
    return path;
  };
  const base = await openPart(pathOf(BUNDLE.file), BUNDLE.kind);
  const { data: facts } = factsSchema.safeParse(base.facts);
  const damaged = new InputError(
    base.path,
    'Its settings are damaged.',
    'Merge the experts again.',
  );
  const routed = facts?.matrices.find(([name]) => name === facts.router.layer);
  if (!facts || !routed) throw damaged;
  checkMemory(model, COPIES.running + KEPT_MODELS);
  const [parts, experts]: [Part[], BundledExpert[]] = [[], []];
  for (const expert of facts.experts) {
    const part = await openPart(pathOf(fileFor(expert, PIECES)), PIECES);
    const path = pathOf(graphFile(expert));
    if (part.facts.bundle !== facts.id || part.facts.expert !== expert.name)
      throw foreign(part.path);
    if (digestOf(readFileSync(path)) !== expert.graph) throw foreign(path);
    const graph = await readGraph(path, (name) => base.tensors.has(name) || part.tensors.has(name));
    parts.push(part);
    experts.push({ ...expert, path, graph });
  }
  const bundle = new Bundle(model, facts, base, parts, experts);
  const { input, rank } = facts.router;
  const [{ graph }] = experts;
  const values = [
    ...graph.inputs.map(({ name }) => name),
    ...graph.nodes.flatMap((x) => x.outputs),
  ];
  const isShort = parts.some((_, at) => bundle.assembler.piece(at, ...routed).values.length < rank);
  if (isShort || !values.includes(input)) throw damaged;
  return bundle;
}
