import { elementCount } from '../../../../compute/dtypes';
import { pause } from '../../../../compute/pause';
import { batchesOf } from '../../../../data/batches';
import type { Batch } from '../../../../data/types';
import { areProbabilities, detectorOf, hasNoObject } from '../../../../evaluate/detection/outputs';
import { spread } from '../../../../evaluate/samples';
import type { GraphBuilder } from '../../../../graph/builder';
import { blaming } from '../../../../graph/session';
import type { Value } from '../../../../graph/types';
import { InputError } from '../../../../protocol/errors';
import { formatList, plural } from '../../../../protocol/format';
import { ProgressMeter } from '../../../../protocol/progress';
import { gradientGraph, withSlopes } from '../../../../train/slopes';
import { productsOf } from '../../../model/layers';
import { Profile } from '../../../training/profile';
import { examplesOf } from '../../../training/trainee';
import type { Teacher } from '../course';
import { settlePlainly } from '../grids';
import { widthsOf } from '../observing';
import { Walk } from '../reconstruction';
import { inputSites, putSiteGrids } from '../sites';
import { histogramsOf, mapsOf, sharesChart } from './charts';
import { confidenceLoss, type Scores } from './confidence';
import type { InlierParameters } from './index';
import { InlierSite, type Sample } from './site';

/** Two passes forward and back, with the counting. */
const PASSES = 8;
const MOST_TOP_SHARE = 0.05;
const MOST_MAPS = 8;

export const teach: Teacher<InlierParameters> = async (assignment, parameters, context) => {
  const { graph, path, layers, model, settings } = assignment;
  const detector = detectorOf(path, graph.outputs);
  const examples = examplesOf(assignment, 1);
  const indices = spread(examples.indices, parameters.samples);
  const profile = await Profile.ofExamples(assignment, examples, context, [detector.scores]);
  const shape = profile.shapeOf(detector.scores);
  const classAxis = detector.style === 'heatmap' ? 1 : 2;
  const positions = elementCount(shape.slice(1)) / shape[classAxis];
  const top = Math.max(1, Math.min(parameters.top_k, Math.floor(MOST_TOP_SHARE * positions)));
  const isSoftmax = classAxis === 2 && hasNoObject(settings.config, shape[2]);
  const scores: Scores = {
    value: detector.scores,
    form: isSoftmax ? 'softmax' : 'logits',
    classAxis,
    classes: shape[classAxis] - Number(isSoftmax),
  };
  const sites = inputSites(layers);
  const values = [...sites.keys()];
  const objective = (builder: GraphBuilder): Value => {
    for (const value of values) builder.output(`seen~${value}`, value);
    return confidenceLoss(builder, scores, top);
  };
  const differentiation = { path, graph, objective, sources: values };
  gradientGraph(differentiation);
  const layerOf = (value: Value): (typeof layers)[0] =>
    layers.find(({ uses }) => uses.some(({ input }) => input === value)) ?? layers[0];
  const isMap = (value: Value): boolean => layerOf(value).kind === 'convolution';

  return {
    cost: { multiplications: PASSES * indices.length * profile.multiplications(model.layers) },
    async run(draft) {
      const batches = await batchesOf({ ...examples, indices }, 1);
      const [first] = await new Walk(draft, 'float', batches.slice(0, 1)).peek([
        detector.scores,
        ...values.filter(isMap),
      ]);
      if (classAxis === 1 && areProbabilities(first[detector.scores].data as Float32Array))
        scores.form = 'probabilities';
      const meter = new ProgressMeter(
        'Following the gradients',
        2 * batches.length,
        context.onProgress,
      );
      const found = new Map(values.map((value) => [value, new InlierSite()]));

      await blaming(path, () =>
        withSlopes(
          differentiation,
          draft.weights('float', graph.weights.keys()),
          context,
          async (slopes) => {
            async function visit(
              { feeds }: Batch,
              see: (site: InlierSite, sample: Sample) => void,
            ): Promise<void> {
              await pause(context);
              const { loss, gradients, outputs } = await slopes.at(feeds);
              if (!Number.isFinite(loss))
                throw new InputError(
                  path,
                  'On these examples its scores are NaN or infinite.',
                  'Check the data and the model.',
                );
              for (const [value, site] of found) {
                const { shape: sizes, data } = outputs[`seen~${value}`];
                const [channels, inner] = isMap(value)
                  ? [sizes[1], elementCount(sizes.slice(2))]
                  : [sizes[sizes.length - 1], 1];
                see(site, {
                  values: data as Float32Array,
                  gradients: gradients.get(value) ?? new Float32Array(data.length),
                  channels,
                  inner,
                });
              }
              meter.advance(1);
            }
            for (const batch of batches)
              await visit(batch, (site, sample) => site.firstPass(sample));
            for (const site of found.values())
              site.findInliers(parameters.fit === 'inliers' ? parameters.inlier_from : undefined);
            for (const [image, batch] of batches.entries())
              await visit(batch, (site, sample) => site.secondPass(sample, image));
          },
        ),
      );

      const widthOf = widthsOf(assignment);
      const activations = new Map(
        [...found].map(([value, site]) => [value, site.grid(widthOf(value))]),
      );
      putSiteGrids(draft, sites, activations);
      await settlePlainly(draft, layers);
      const image = Object.values(batches[0].feeds)[0];
      const mapped = spread(
        values.filter((value) => isMap(value) && first[value].shape.length === 4),
        MOST_MAPS,
      );
      for (const layer of layers) {
        const value = productsOf(layer).at(0)?.input ?? '';
        const [site, grid] = [found.get(value), activations.get(value)];
        if (!site || !grid) continue;
        draft.layerCharts.set(layer.name, [
          histogramsOf('The values of its input', site, grid, widthOf(value)),
        ]);
        if (!mapped.includes(value) || layerOf(value) !== layer) continue;
        const title = 'Where the inliers are';
        draft.charts.push({
          ...mapsOf(`${title}: ${layer.module}`, image, site, first[value].shape.slice(2)),
          group: { title, label: `Input of ${layer.module}` },
        });
      }
      const shares = [...found.values()].map(({ share }) => share);
      const undivided = values
        .filter((value) => found.get(value)?.usesAll)
        .map((value) => layerOf(value).module);
      draft.charts.push(sharesChart(shares));
      draft.notes.push(
        `Calibrated on ${plural(batches.length, 'image')}, by the ${plural(top, 'most confident position')} of each class.`,
      );
      if (undivided.length > 0)
        draft.notes.push(
          `No inliers stood out, so all positions count, in the input of: ${formatList(undivided, 3)}.`,
        );
      return {
        figures: { examples: batches.length, inlierShares: shares },
        probe: batches[0].feeds,
      };
    },
  };
};
