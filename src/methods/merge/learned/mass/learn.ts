// Builds the bundle: each expert's pieces, the first-pass model, and the layer to route on.
import type { Contents, Entry, Part } from '../../../../checkpoint/parts';
import { sum } from '../../../../compute/numbers';
import { serializeGraph } from '../../../../graph/serialize';
import { formatBytes } from '../../../../protocol/format';
import { ProgressMeter } from '../../../../protocol/progress';
import { type Deliverable } from '../../../learning';
import { multiplicationsPerExample } from '../activations';
import { examplesOf } from '../examples';
import { namesOf, type Learned, type Lesson, type Studio, type Teacher } from '../lesson';
import { fileFor, fingerprint } from '../reuse';
import { Assembler, BUNDLE, digestOf, graphFile, PIECES, type BundleFacts } from './bundle';
import { cosineChart, routingChart, spectraChart } from './charts';
import { checkChanged, poolingsOf, rankPlaces, routableLayers } from './placing';
import { type RouterSettings } from './router';
import {
  cutExpert,
  matricesOf,
  mergeFirstPass,
  multiplicationsOfCuts,
  type PieceFacts,
} from './stages';

export interface MassParameters extends RouterSettings {
  lambda: number;
  max_rank?: number;
  router_layer?: string;
  samples: number;
  redundancy: number;
  orthogonalise: boolean;
}

const LEAST_SAMPLES = 4;

async function filesOf(
  { experts, merged, copies, readBase }: Lesson,
  { assembly, parts }: Assembler,
  firstPass: Part<unknown>,
  router: BundleFacts['router'],
): Promise<Deliverable[]> {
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
    copies: [...copies],
    router,
  };
  const entries = [...merged].map(([name, { shape }]): [string, Entry] => [
    name,
    { shape, values: () => readBase(name) },
  ]);
  return [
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
}

export const teach: Teacher<MassParameters> = async (lesson, parameters, probing) => {
  const { experts, merged } = lesson;
  const { lambda, orthogonalise, threshold, top_k, temperature } = parameters;
  const matrices = matricesOf(lesson);
  const layers = routableLayers(experts[0], matrices, parameters.router_layer);
  checkChanged(lesson, layers);
  const cutting = { matrices, layers, cap: parameters.max_rank };
  const hasData = experts.every(({ examples }) => examples);
  const examples = hasData
    ? experts.map((expert) => examplesOf(expert, parameters.samples, LEAST_SAMPLES))
    : [];

  async function run(studio: Studio): Promise<Learned> {
    const size = sum([...merged.values()].map(({ count }) => count));
    const work = size * (experts.length + 1);
    const meter = new ProgressMeter('Building the bundle', work, studio.context.onProgress);
    const parts: Part<PieceFacts>[] = [];
    for (const [at, expert] of experts.entries()) {
      const cut = (): Promise<Contents<PieceFacts>> => cutExpert(studio, expert, cutting, meter);
      parts.push(await studio.stage(`pieces ${at}`, cut, () => meter.drop(size)));
    }
    const assembly = { matrices: [...matrices], lambda, orthogonalise };
    const assembler = new Assembler(assembly, lesson.readBase, parts);
    const firstPass = await studio.stage('first pass', () =>
      mergeFirstPass(studio, assembler, parameters.redundancy, meter),
    );

    const pieces = parts.map(({ facts }) => facts);
    const ranks = layers.map((_, place) => Math.min(...pieces.map((each) => each.ranks[place])));
    const places = await rankPlaces(
      studio,
      { layers, ranks, assembler, firstPass, examples },
      parameters,
    );
    const [{ layer, input, pooling, rank, place }] = places;
    const router = { layer, input, pooling, rank, threshold, top_k, temperature };

    const names = namesOf(lesson);
    const bytes =
      4 * size + sum(parts.flatMap(({ tensors }) => [...tensors.values()].map((x) => x.bytes)));
    const { cosines, dropped } = firstPass.facts;
    return {
      weights: [firstPass],
      files: await filesOf(lesson, assembler, firstPass, router),
      chosen: { router_layer: layers[place].module },
      figures: { pooling, rank, bundleBytes: bytes, cosines, dropped },
      charts: [
        ...(hasData ? [routingChart(layers, poolingsOf(experts[0], hasData), places)] : []),
        spectraChart(names, layers[place], places[0], pieces),
        cosineChart(names, firstPass.facts, merged.size),
      ],
      notes: [
        `The model in the folder is the first pass, a static TSV-M merge. Routing needs the bundle beside it, which adds ${formatBytes(bytes)}.`,
      ],
    };
  }

  const forward = await multiplicationsPerExample(experts, probing);
  const routing = forward * sum(examples.map(({ indices }) => indices.length));
  return {
    cost: { multiplications: multiplicationsOfCuts(cutting, experts.length) + routing },
    run,
  };
};
