import { matchTensors, sameShape } from '../../checkpoint/names';
import { floatView } from '../../checkpoint/quantized';
import {
  quantizationConfig,
  quantizesActivations,
} from '../../checkpoint/quantized/compressedConfig';
import type { Checkpoint } from '../../checkpoint/types';
import type { Context } from '../../compute/context';
import { allOf } from '../../compute/numbers';
import { metricFor, needsReference } from '../../evaluate/metrics';
import type { Predictor } from '../../evaluate/predict';
import { spread } from '../../evaluate/samples';
import { readFloats } from '../../graph/weights';
import { resolveParameters } from '../../methods/parameters';
import type { AccuracyReport, EvaluateRequest } from '../../protocol/accuracy';
import { InputError } from '../../protocol/errors';
import { formatInteger } from '../../protocol/format';
import { mergedBodyFor } from '../merge/measured/written';
import { openModel } from '../models';
import { checkSameClasses, checkSameInputs } from './comparable';
import { checkMemory, COPIES } from './memory';
import { EVALUATION_OPTIONS, type RunOptions } from './options';
import {
  checkDequantized,
  checkOrdinary,
  openDataFor,
  openRunnable,
  predictorOf,
  type Body,
  type Runnable,
} from './runnable';
import { scoreOn } from './scoring';

interface Contest {
  /** The graphs that run. The first decides how the data is read. */
  graphs: Runnable[];
  predictors: [Predictor] | [Predictor, Predictor];
  notes: string[];
}

function quantizationNotes(checkpoint: Checkpoint | undefined): string[] {
  if (checkpoint?.format !== 'safetensors' || !checkpoint.quantization) return [];
  const activations = quantizesActivations(quantizationConfig(checkpoint) ?? {})
    ? ' Its config also quantizes activations, which stayed in float here, so it may score lower elsewhere.'
    : '';
  return [`${checkpoint.label} ran on its dequantized weights.${activations}`];
}

function bodyByName(host: Checkpoint, donor: Checkpoint): Body {
  // Its weights alone are not the model: its graph may round activations, or hold folded BatchNorms.
  if (donor.format === 'onnx' && donor.quantization) {
    const problem = `It has no head for the task of ${host.path}, and a quantized graph cannot run under another's.`;
    throw new InputError(
      donor.path,
      problem,
      'Quantize a model that has the head; a merge gets one with head=EXPERT.',
    );
  }
  checkDequantized(floatView(donor));
  const counterparts = matchTensors(host, floatView(donor));
  if (counterparts.size * 2 < host.tensors.length) {
    throw new InputError(
      donor.path,
      `It has no head for the task, and is not the body of ${host.path}.`,
      'Compare two models of one task.',
    );
  }
  return (tensor) => {
    const match = counterparts.get(tensor);
    return match && sameShape(match, tensor) ? readFloats(match) : undefined;
  };
}

/** The donor's body under the host's head, against the host itself. */
function underHeadOf(
  host: Runnable,
  donor: Checkpoint,
  body = bodyByName(host.checkpoint, donor),
): Contest {
  return {
    graphs: [host],
    predictors: [{ ...predictorOf(host, body), path: donor.path }, predictorOf(host)],
    notes: [
      `The weights of ${donor.label} ran in the model of ${host.checkpoint.label}, under its head.`,
    ],
  };
}

async function contestOf(
  checkpoint: Checkpoint,
  other: Checkpoint,
  options: RunOptions,
): Promise<Contest> {
  [checkpoint, other].forEach(checkOrdinary);
  checkSameInputs(checkpoint, other);
  const isBareWeights = ({ format, config }: Checkpoint): boolean =>
    format === 'safetensors' && !config && options.graph === undefined;
  const merged = await mergedBodyFor(checkpoint, other);
  if (merged ?? isBareWeights(checkpoint))
    return underHeadOf(await openRunnable(other, options, [checkpoint]), checkpoint, merged);

  const model = await openRunnable(checkpoint, options, [other]);
  const reference = isBareWeights(other)
    ? undefined
    : await openRunnable(other, options, [checkpoint]);
  if (reference && (model.task === 'vae') !== (reference.task === 'vae')) {
    const [vae, plain] = model.vae ? [checkpoint, other] : [other, checkpoint];
    throw new InputError(
      plain.path,
      `It is not a VAE, and ${vae.path} is.`,
      'Compare two VAEs. If it is one, task=vae says what stands in the way.',
    );
  }
  if (!reference || (reference.task === 'features' && model.task !== 'features')) {
    const contest = underHeadOf(model, other);
    return { ...contest, predictors: [predictorOf(model), contest.predictors[0]] };
  }
  if (reference.task !== model.task) return underHeadOf(reference, checkpoint);
  if (model.task !== 'features') checkSameClasses(checkpoint, other);
  return {
    graphs: [model, reference],
    predictors: [predictorOf(model), predictorOf(reference)],
    notes: [],
  };
}

/** Without its name, which would make the report depend on where it is written. */
function asResultOf(origin: Checkpoint, model: Checkpoint): Checkpoint {
  const { config, folder, tokenizerFolder } = model.config ? model : origin;
  const own = { config, folder, tokenizerFolder, label: 'The result' };
  return { ...model, ...own, floats: model.floats && { ...model.floats, ...own } };
}

function alone(model: Runnable): Contest {
  return { graphs: [model], predictors: [predictorOf(model)], notes: [] };
}

/** `origin` is the model that this one was made from, for what a single file lacks: a config and a tokenizer. */
export async function evaluateModel(
  request: EvaluateRequest,
  context: Context,
  origin?: Checkpoint,
): Promise<AccuracyReport> {
  const options = resolveParameters(
    'evaluate',
    EVALUATION_OPTIONS,
    request.parameters ?? {},
  ) as RunOptions;
  const opened = await openModel(request.model);
  const checkpoint = origin ? asResultOf(origin, opened) : opened;
  const other = request.against === undefined ? undefined : await openModel(request.against);
  const { graphs, predictors, notes } = other
    ? await contestOf(checkpoint, other, options)
    : alone(await openRunnable(checkpoint, options));
  notes.push(...[checkpoint, other].flatMap(quantizationNotes));
  for (const graph of graphs)
    checkMemory(graph.checkpoint, other ? COPIES.comparing : COPIES.running);

  const [lead, ...others] = graphs;
  const data = await openDataFor(lead, request.data, options, others);
  if (!other && !data.objects && !lead.vae && needsReference(metricFor(lead.task, data))) {
    const [subject, problem] =
      lead.task === 'features'
        ? [checkpoint.path, 'It has no head, so it gives features rather than answers.']
        : [data.path, 'It has no labels, so there is no accuracy to measure.'];
    throw new InputError(
      subject,
      problem,
      'Name a model to compare with (--against), or use a classifier and labelled data.',
    );
  }

  const indices = spread(allOf(data.size), options.samples);
  if (indices.length < data.size)
    notes.push(
      `${formatInteger(indices.length)} of the ${formatInteger(data.size)} examples were used.`,
    );
  return scoreOn(lead, predictors, { data, indices }, context, notes);
}
