import type { Context } from '../../../compute/context';
import type { Weights } from '../../../graph/types';
import { floatsOf } from '../../../graph/weights';
import { InputError } from '../../../protocol/errors';
import { formatList, plural } from '../../../protocol/format';
import { applyMask } from '../../../train/optimisers';
import { Channels } from '../../model/channels';
import { sourceIn } from '../../model/layers';
import type { Layer } from '../../model/types';
import { parameterError } from '../../parameters';
import type { Assignment, Course, Outlook, Planner, Subject } from '../../rework';
import { valuesIn, weightsOf } from '../../training/trainee';
import { maskCharts } from '../charts';
import { inputAxisOf, maskOf, twoOfFourMask } from '../masks';
import { planRecovery } from '../recovery';
import { outlookOf, targetsOf, widthsOf, zerosOf } from '../targets';
import { USUAL, type MagnitudeParameters } from './index';

interface Zeroing {
  layers: Layer[];
  outlook: Outlook;
  notes: string[];
  /** May read all the layers once, and then gives each one's mask. */
  masker(
    valuesOf: (layer: Layer) => Float32Array,
  ): (layer: Layer, values: Float32Array) => Float32Array;
}

function zeroingOf(subject: Subject, parameters: MagnitudeParameters): Zeroing {
  const targets = targetsOf(subject, parameters, USUAL.weights);
  if (parameters.pattern === 'unstructured') {
    const layers = targets.map(({ layer }) => layer);
    return {
      layers,
      outlook: outlookOf(targets),
      notes: [],
      masker(valuesOf) {
        const zeros = zerosOf(targets, valuesOf);
        return (layer, values) => maskOf(values, zeros[layers.indexOf(layer)]);
      },
    };
  }
  if (targets.some(({ sparsity, isShared }) => sparsity !== 0.5 || isShared))
    throw parameterError(
      'pattern',
      '2:4 zeroes half of each layer, so it takes no other sparsity or scope.',
      'Leave those out.',
    );
  const fitting = targets.filter(({ layer }) => layer.shape[inputAxisOf(layer)] % 4 === 0);
  const odd = targets.filter((each) => !fitting.includes(each)).map(({ layer }) => layer.module);
  if (fitting.length === 0)
    throw new InputError(
      subject.path,
      'None of its layers has inputs that come in fours.',
      'Choose another pattern.',
    );
  return {
    layers: fitting.map(({ layer }) => layer),
    outlook: outlookOf(fitting),
    notes: [
      'The pattern 2:4 saves time only where a runtime converts it for sparse tensor cores.',
      ...(odd.length > 0
        ? [
            `${plural(odd.length, 'layer')} left whole, since the inputs do not come in fours: ${formatList(odd, 3)}.`,
          ]
        : []),
    ],
    masker: () => (layer, values) => twoOfFourMask(values, layer),
  };
}

/** Holds one layer at a time. */
export const planZeros: Planner<MagnitudeParameters, Subject> = (subject, parameters) => {
  const zeroing = zeroingOf(subject, parameters);
  const read = ({ name }: Layer): Float32Array => floatsOf(sourceIn(subject.model, name));
  return {
    ...zeroing,
    run() {
      const maskFor = zeroing.masker(read);
      const pruned = (layer: Layer, values = read(layer)): Float32Array =>
        applyMask(values, maskFor(layer, values));
      return Promise.resolve({
        weights: new Map(zeroing.layers.map((layer) => [layer.name, () => pruned(layer)])),
        charts: maskCharts(zeroing.layers, pruned),
      });
    },
  };
};

async function planChannels(
  assignment: Assignment,
  parameters: MagnitudeParameters,
  context: Context,
): Promise<Course> {
  if (parameters.scope === 'global')
    throw parameterError(
      'scope',
      'Channels are ranked within their layer.',
      'Leave it out, or use the method dcil or aps.',
    );
  const channels = await Channels.of(assignment, context);
  const widths = widthsOf(assignment, channels, parameters, USUAL.channels);
  const recovery = await planRecovery(
    assignment,
    parameters,
    context,
    channels.multiplyAdds(widths) / channels.multiplyAdds(),
  );
  return {
    ...recovery,
    onnx: 'needed',
    outlook: { shapes: channels.shapes(widths) },
    notes: channels.notes(),
    async run(stage) {
      const weights = weightsOf(assignment);
      // Without training, nothing makes up for the constant that a channel's shift gave the next layer.
      const kept = channels.largest(
        widths,
        weights,
        parameters.recovery_steps > 0 ? 'folded' : 'output',
      );
      const pruned = {
        weights: channels.slice(weights, kept),
        narrowing: channels.narrowing(kept),
      };
      return recovery?.run(pruned, undefined, stage) ?? pruned;
    },
  };
}

export const plan: Planner<MagnitudeParameters> = async (assignment, parameters, context) => {
  if (parameters.pattern === 'channels') return planChannels(assignment, parameters, context);
  const recovery = await planRecovery(assignment, parameters, context);
  if (!recovery) return planZeros(assignment, parameters, context);
  const zeroing = zeroingOf(assignment, parameters);
  return {
    ...zeroing,
    ...recovery,
    run(stage) {
      const weights = weightsOf(assignment);
      const valuesOf = ({ name }: Layer): Float32Array => valuesIn(weights, name);
      const maskFor = zeroing.masker(valuesOf);
      const masks: Weights = new Map(
        zeroing.layers.map((layer) => [layer.name, maskFor(layer, valuesOf(layer))]),
      );
      for (const [name, mask] of masks) applyMask(valuesIn(weights, name), mask);
      return recovery.run({ weights, charts: maskCharts(zeroing.layers, valuesOf) }, masks, stage);
    },
  };
};
