// Part B: a step for the weights and for the input of each layer, by its output error.
import { elementCount } from '../../../compute/dtypes';
import { randomFrom } from '../../../compute/random';
import { Wiring } from '../../../graph/wiring';
import { formatList, plural } from '../../../protocol/format';
import { ProgressMeter } from '../../../protocol/progress';
import { productsOf } from '../../model/layers';
import { calibrateActivations } from '../model/activations';
import type { Draft } from '../model/draft';
import type { PlannedLayer } from '../model/types';
import { searchChart } from './charts';
import { withGradients } from './gradients';
import { followsGelu } from './modules';
import type { TaptqParameters } from './parameters';
import { notFiniteError, RowSampler } from './rows';
import { LayerSearch, minMaxInput } from './steps';
import { fullScan, ternary } from './ternary';

/** The scores of so few weights are too jagged to have one peak, and cheap to scan. */
const SMALL_TENSOR = 2048;
/** A step that is chosen on fewer outputs suits only those. */
const FEWEST_OUTPUTS = 32;

/** One pass of the float model, forward and perhaps backward, serves all layers. */
async function sampleInputs(
  draft: Draft,
  layers: PlannedLayer[],
  parameters: TaptqParameters,
): Promise<Map<PlannedLayer, RowSampler>> {
  const random = randomFrom(draft.seed);
  const samplers = new Map(
    layers.map((layer) => [layer, new RowSampler(layer, parameters.search_rows, random)]),
  );
  const backward = parameters.gradients ? withGradients(draft.model, layers) : undefined;
  const inputs = layers.flatMap(productsOf).map(({ input }) => input);
  const wanted = new Set([...inputs, ...(backward?.gradients.values() ?? [])]);
  const meter = new ProgressMeter('Calibrating', draft.examples.length, draft.context.onProgress);
  await draft.stepper('float', backward?.graph).peek([...wanted], (values) => {
    for (const [layer, sampler] of samplers) {
      for (const { node, input, output } of productsOf(layer)) {
        const gradient = backward?.gradients.get(output);
        sampler.add(node, values[input], gradient === undefined ? undefined : values[gradient]);
      }
      if (!sampler.range.every(Number.isFinite))
        throw notFiniteError(draft, `The input of ${layer.module}`);
    }
    meter.advance(1);
  });
  return samplers;
}

async function searchLayers(
  draft: Draft,
  layers: PlannedLayer[],
  parameters: TaptqParameters,
): Promise<void> {
  const { context } = draft;
  const wiring = new Wiring(draft.graph);
  const samplers = await sampleInputs(draft, layers, parameters);
  const total = layers.reduce((count, { shape }) => count + elementCount(shape), 0);
  const meter = new ProgressMeter('Searching for steps', total, context.onProgress);
  const unsearched: string[] = [];
  let [trials, splits] = [0, 0];
  for (const [layer, sampler] of samplers) {
    samplers.delete(layer);
    const [sample, uses, size] = [sampler.sample(), productsOf(layer), elementCount(layer.shape)];
    const splitsSigns =
      parameters.sign_split && uses.every(({ input }) => followsGelu(wiring, input));
    let input = minMaxInput(sample.range, parameters.activation_bits, splitsSigns);
    const channelsPerStep = layer.settings.granularity === 'tensor' ? layer.channels : 1;
    if (sample.inputs.rows * channelsPerStep < FEWEST_OUTPUTS) unsearched.push(layer.module);
    else {
      const strategy = parameters.search === 'full' || size <= SMALL_TENSOR ? fullScan : ternary;
      const weights = draft.matrixOf(layer);
      const search = await LayerSearch.begin(context, weights, layer.settings, sample, input);
      for (let round = 0; round < parameters.rounds; round++) {
        // A table that is tied to the output layer is also looked up, which the score does not see.
        const isTied = layer.kind === 'embedding';
        if (!isTied) await search.searchWeights(strategy);
        if (!(await search.searchInput(strategy)) || isTied) break;
      }
      input = search.input;
      trials += search.trials;
      draft.grids.set(layer.name, search.grid);
      draft.layerCharts.set(layer.name, [...search.traces.values()].map(searchChart));
    }
    for (const { output } of uses) draft.inputs.set(output, input);
    if (input.negative) splits++;
    meter.advance(size);
  }
  draft.notes.push(
    `Searched for the steps of ${plural(layers.length - unsearched.length, 'layer')} in ${plural(trials, 'trial')}.`,
  );
  if (splits > 0)
    draft.notes.push(
      `The inputs of ${plural(splits, 'layer')} after a GELU have a step for each sign, so their products run in float.`,
    );
  if (unsearched.length > 0)
    draft.notes.push(
      `These layers saw too few rows for a search, so their steps span their ranges: ${formatList(unsearched, 3)}.`,
    );
}

export async function searchSteps(
  draft: Draft,
  layers: PlannedLayer[],
  parameters: TaptqParameters,
): Promise<void> {
  const canSearch = (layer: PlannedLayer): boolean =>
    productsOf(layer).length > 0 && layer.uses.every(({ node }) => node.op !== 'ConvTranspose');
  const searched = parameters.search === 'off' ? [] : layers.filter(canSearch);
  const plain = layers.filter((layer) => !searched.includes(layer));
  const calibrated = plain.filter((layer) => productsOf(layer).length > 0);
  if (calibrated.length > 0) await calibrateActivations(draft, calibrated, parameters);
  if (searched.length > 0) await searchLayers(draft, searched, parameters);
  const names = plain.map(({ module }) => module);
  if (parameters.search !== 'off' && names.length > 0)
    draft.notes.push(
      `Treated as by rtn, since the search is for plain products and convolutions: ${formatList(names, 3)}.`,
    );
}
