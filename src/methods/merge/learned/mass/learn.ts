// Builds the bundle: each expert's pieces, the first-pass model, and the layer to route on.
import { withoutCommonPrefix } from '../../../../analysis/modules';
import type { Contents, Entry, Part } from '../../../../checkpoint/parts';
import { innerProduct, matrixOf } from '../../../../compute/linalg';
import { sum } from '../../../../compute/numbers';
import { batchesOf } from '../../../../data/batches';
import { intOf } from '../../../../graph/attributes';
import { segmentsOf } from '../../../../graph/cutting';
import { serializeGraph } from '../../../../graph/serialize';
import type { Value } from '../../../../graph/types';
import type { Chart } from '../../../../protocol/charts';
import { InputError } from '../../../../protocol/errors';
import { formatBytes, formatList } from '../../../../protocol/format';
import { ProgressMeter } from '../../../../protocol/progress';
import { heatmap } from '../../../charts';
import { type Deliverable } from '../../../learning';
import { parameterError } from '../../../parameters';
import { sidesOf } from '../../matrix/layers';
import { energyOf, roundingNoise } from '../../matrix/pipeline';
import { rankOf } from '../../matrix/singular';
import { multiplicationsPerExample } from '../activations';
import { spectrumOf } from '../charts';
import { examplesOf } from '../examples';
import { asMatrix, layersOf, type Layer } from '../layers';
import {
  changeOf,
  namesOf,
  type Expert,
  type Learned,
  type Lesson,
  type Studio,
  type Teacher,
} from '../lesson';
import { fileFor, fingerprint } from '../reuse';
import {
  Assembler,
  BUNDLE,
  changeName,
  digestOf,
  graphFile,
  pieceEntries,
  PIECES,
  residualsAt,
  type BundleFacts,
  type MatrixLayout,
  type RoutingPoint,
} from './bundle';
import { pieceOf } from './pieces';
import { routeBy, type RouterSettings } from './router';

export interface MassParameters extends RouterSettings {
  lambda: number;
  max_rank?: number;
  router_layer?: string;
  samples: number;
  redundancy: number;
  orthogonalise: boolean;
}

const USUAL_DEPTH = 0.8;
const LEAST_SAMPLES = 4;

interface PieceFacts {
  /** By layer that could be routed on. */
  ranks: number[];
  spectra: [number, number][][];
}

interface FirstPassFacts {
  /** Of whole changes, expert by expert. */
  cosines: number[][];
  /** Per expert, in how many tensors the filter left it out. */
  dropped: number[];
}

function matricesOf({ merged, experts }: Lesson): Map<Value, MatrixLayout> {
  return new Map(
    [...merged].flatMap(([name, tensor]) => {
      const sides = sidesOf(tensor);
      const isTransposed = tensor.channelAxis === 1;
      return sides && rankOf(sides, experts.length) > 0 ? [[name, { ...sides, isTransposed }]] : [];
    }),
  );
}

/** The first matrix of each MLP in a transformer, and elsewhere any linear layer. */
function routableLayers(
  model: Expert,
  matrices: Map<Value, MatrixLayout>,
  wanted?: string,
): Layer[] {
  const layers = layersOf(model).filter(
    ({ name, inputs }) => matrices.get(name)?.inputs === inputs,
  );
  if (wanted !== undefined) {
    const named = layers.filter(({ name, module }) => [name, module].includes(wanted));
    if (named.length > 0) return named;
    const advice = `Give one of ${formatList(layers.map(({ module }) => module))}.`;
    throw parameterError('router_layer', `"${wanted}" is not a merged linear layer.`, advice);
  }
  const segments = segmentsOf(model.graph);
  const firsts = segments
    .filter(({ branches, attends }) => branches && !attends)
    .flatMap(({ weights }) => layers.find(({ name }) => weights.includes(name)) ?? []);
  const found = segments.some(({ attends }) => attends) && firsts.length > 0 ? firsts : layers;
  if (found.length > 0) return found;
  throw new InputError(
    model.path,
    'It has no merged linear layer, and MASS routes on the input of one.',
    'Use a static merge, such as regmean.',
  );
}

function readsFirstToken({ graph: { nodes, constants } }: Expert): boolean {
  return nodes.some((node) => {
    const index = constants.get(node.inputs[1]);
    const isFirst = index?.shape.length === 0 && Number(index.data[0]) === 0;
    return node.op === 'Gather' && intOf(node, 'axis') === 1 && isFirst;
  });
}

/** Goes through the experts in order, and accepts one unless it repeats one already accepted. */
export function withoutRedundant(cosines: number[][], limit: number): number[] {
  const accepted: number[] = [];
  cosines.forEach((row, expert) => {
    if (accepted.every((other) => row[other] < limit)) accepted.push(expert);
  });
  return accepted;
}

function cosinesOf(products: number[][]): number[][] {
  return products.map((row, a) =>
    row.map((product, b) => product / Math.sqrt(products[a][a] * products[b][b]) || 0),
  );
}

function nowhereToRoute({ path }: Expert): InputError {
  return new InputError(
    path,
    'No layer that MASS could route on was changed by every expert.',
    'Name another with router_layer=<module>, or use a static merge.',
  );
}

export const teach: Teacher<MassParameters> = async (lesson, parameters, probing) => {
  const { experts, merged } = lesson;
  const [model] = experts;
  const { max_rank: cap, lambda, orthogonalise, threshold, top_k, temperature } = parameters;
  const matrices = matricesOf(lesson);
  const layers = routableLayers(model, matrices, parameters.router_layer);
  const unchanged = experts.find((expert) =>
    layers.every(({ name }) => changeOf(lesson, expert, name).every((value) => value === 0)),
  );
  if (unchanged) throw nowhereToRoute(unchanged);
  const hasData = experts.every(({ examples }) => examples);
  const examples = hasData
    ? experts.map((expert) => examplesOf(expert, parameters.samples, LEAST_SAMPLES))
    : [];

  async function cut(
    { context, seed }: Studio,
    expert: Expert,
    meter: ProgressMeter,
  ): Promise<Contents<PieceFacts>> {
    const entries: [string, Entry][] = [];
    const facts: PieceFacts = { ranks: layers.map(() => 0), spectra: layers.map(() => []) };
    for (const [name, { count }] of merged) {
      const [change, layout] = [changeOf(lesson, expert, name), matrices.get(name)];
      meter.advance(count);
      if (!layout) {
        entries.push([changeName(name), { shape: [count], values: change }]);
        continue;
      }
      const k = rankOf(layout, experts.length, cap);
      const none = (columns: number): ReturnType<typeof asMatrix> =>
        matrixOf(0, columns, new Float32Array());
      const piece = change.some((value) => value !== 0)
        ? await pieceOf(context, asMatrix(layout, change), k, {
            seed: k === cap ? seed : undefined,
            noise: roundingNoise(layout, energyOf(lesson.readBase(name))),
          })
        : {
            u: none(layout.outputs),
            v: none(layout.inputs),
            values: new Float32Array(),
            spectrum: [],
          };
      entries.push(...pieceEntries(name, piece));
      const place = layers.findIndex((layer) => layer.name === name);
      if (place < 0) continue;
      facts.ranks[place] = piece.values.length;
      facts.spectra[place] = spectrumOf(piece.spectrum);
    }
    for (const [name, shape] of expert.graph.weights)
      if (!merged.has(name)) entries.push([name, { shape, values: expert.read(name) }]);
    return { facts, entries };
  }

  async function mergeFirstPass(
    { context }: Studio,
    assembler: Assembler,
    meter: ProgressMeter,
  ): Promise<Contents<FirstPassFacts>> {
    const entries: [string, Entry][] = [];
    const totals = experts.map(() => experts.map(() => 0));
    const dropped = experts.map(() => 0);
    for (const [name, { shape, count }] of merged) {
      const changes = experts.map((expert) => changeOf(lesson, expert, name));
      const products = changes.map((a) => changes.map((b) => innerProduct(a, b)));
      products.forEach((row, a) => row.forEach((product, b) => (totals[a][b] += product)));
      const accepted = withoutRedundant(cosinesOf(products), parameters.redundancy);
      for (const expert of experts.keys()) if (!accepted.includes(expert)) dropped[expert]++;
      entries.push([name, { shape, values: await assembler.merge(context, name, accepted) }]);
      meter.advance(count);
    }
    return { facts: { cosines: cosinesOf(totals), dropped }, entries };
  }

  /** The share of the examples whose own expert comes first, at each point. */
  async function routingAccuracy(
    { context }: Studio,
    assembler: Assembler,
    firstPass: Part<unknown>,
    points: RoutingPoint[],
  ): Promise<number[]> {
    const read = (name: Value): Float32Array =>
      merged.has(name) ? firstPass.floats(name) : model.read(name);
    const shares = points.map(() => 0);
    for (const [expert, some] of examples.entries()) {
      const batches = await batchesOf(some);
      const found = await residualsAt({ ...model, read }, assembler, points, batches, context);
      found.forEach((byExample, at) => {
        const right = byExample.filter((r) => routeBy(r, parameters).selected[0] === expert);
        shares[at] += right.length / byExample.length / experts.length;
      });
    }
    return shares;
  }

  async function run(studio: Studio): Promise<Learned> {
    const size = sum([...merged.values()].map(({ count }) => count));
    const work = size * (experts.length + 1);
    const meter = new ProgressMeter('Building the bundle', work, studio.context.onProgress);
    const parts: Part<PieceFacts>[] = [];
    for (const [at, expert] of experts.entries()) {
      const skip = (): void => meter.drop(size);
      parts.push(await studio.stage(`pieces ${at}`, () => cut(studio, expert, meter), skip));
    }
    const assembly = { matrices: [...matrices], lambda, orthogonalise };
    const assembler = new Assembler(assembly, lesson.readBase, parts);
    const firstPass = await studio.stage('first pass', () =>
      mergeFirstPass(studio, assembler, meter),
    );

    const usual: RoutingPoint['pooling'] = readsFirstToken(model) ? 'first' : 'mean';
    const poolings: RoutingPoint['pooling'][] =
      hasData && usual === 'first' ? [usual, 'mean'] : [usual];
    const points = layers.flatMap(({ name: layer, input }, place) => {
      const rank = Math.min(...parts.map(({ facts }) => facts.ranks[place]));
      return rank > 0 ? poolings.map((pooling) => ({ layer, input, pooling, rank, place })) : [];
    });
    if (points.length === 0) throw nowhereToRoute(model);
    const shares = await routingAccuracy(studio, assembler, firstPass, points);
    const distance = (at: number): number =>
      Math.abs(points[at].place - Math.floor(USUAL_DEPTH * layers.length));
    const [best] = [...points.keys()].sort(
      (a, b) => shares[b] - shares[a] || distance(a) - distance(b),
    );
    const { place, ...point } = points[best];

    const names = namesOf(lesson);
    const graphs = experts.map(({ graph }) => serializeGraph(graph, () => undefined));
    const facts: BundleFacts = {
      ...assembly,
      id: await fingerprint(merged.keys(), (name) => firstPass.floats(name)),
      experts: experts.map(({ name, task, config }, at) => ({
        name,
        task,
        config,
        graph: digestOf(graphs[at]),
      })),
      copies: [...lesson.copies],
      router: { ...point, threshold, top_k, temperature },
    };
    const entries = [...merged].map(([name, { shape }]): [string, Entry] => [
      name,
      { shape, values: () => lesson.readBase(name) },
    ]);
    const files: Deliverable[] = [
      { ...BUNDLE, contents: { facts, entries } },
      ...experts.flatMap((expert, at) => [
        {
          file: fileFor(expert, PIECES),
          kind: PIECES,
          contents: {
            facts: { bundle: facts.id, expert: expert.name },
            entries: parts[at].entries(),
          },
        },
        { file: graphFile(expert), bytes: graphs[at] },
      ]),
    ];
    const bytes =
      4 * size + sum(parts.flatMap(({ tensors }) => [...tensors.values()].map((x) => x.bytes)));
    const { cosines, dropped } = firstPass.facts;
    const modules = withoutCommonPrefix(
      layers.map(({ module }) => module),
      2,
    );
    const charts: Chart[] = [
      {
        kind: 'curve',
        title: 'Singular values at the routing layer',
        caption: `Of each expert's change to ${layers[place].module}. The first ${point.rank} are routed on.`,
        x: { label: 'Rank', format: 'number' },
        y: { label: 'Singular value', format: 'number', log: true },
        series: names.map((label, at) => ({ label, points: parts[at].facts.spectra[place] })),
      },
      heatmap({
        title: 'Cosine of the changes',
        caption:
          'Over all weights. Outlined: the first pass leaves that expert out of most tensors, as a repeat.',
        rows: ['Expert', names],
        columns: ['Expert', names],
        values: cosines,
        isMarked: (row, column) => row === column && 2 * dropped[row] > merged.size,
      }),
    ];
    if (hasData)
      charts.unshift(
        heatmap({
          title: 'Routing accuracy by layer',
          caption:
            'The share of tuning examples whose own expert comes first. The chosen one is outlined.',
          format: 'percent',
          rows: ['Layer', modules],
          columns: [
            'Activation',
            poolings.map((pooling) => `${pooling} token`.replace('mean token', 'mean')),
          ],
          values: layers.map((_, row) =>
            poolings.map(
              (pooling) =>
                shares[points.findIndex((x) => x.place === row && x.pooling === pooling)] ?? null,
            ),
          ),
          domain: [0, 1],
          isMarked: (row, column) => row === place && poolings[column] === point.pooling,
        }),
      );
    return {
      weights: [firstPass],
      files,
      chosen: { router_layer: layers[place].module },
      figures: { pooling: point.pooling, rank: point.rank, bundleBytes: bytes, cosines, dropped },
      charts,
      notes: [
        `The model in the folder is the first pass, a static TSV-M merge. Routing needs the bundle beside it, which adds ${formatBytes(bytes)}.`,
      ],
    };
  }

  const forward = await multiplicationsPerExample(experts, probing);
  const decomposing = [...matrices.values()].map((sides) => {
    const k = rankOf(sides, experts.length, cap);
    const short = Math.min(sides.outputs, sides.inputs);
    return sides.outputs * sides.inputs * (k === cap ? 16 * (k + 10) : 4 * short + 2 * k);
  });
  const routing = forward * sum(examples.map(({ indices }) => indices.length));
  return { cost: { multiplications: experts.length * sum(decomposing) + routing }, run };
};
