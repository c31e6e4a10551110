// Checks a quantization against the model's headers, and settles what becomes of each layer.
import { groupBy } from '../../analysis/modules';
import type { Destination } from '../../checkpoint/staging';
import type { Checkpoint } from '../../checkpoint/types';
import { productsOf } from '../../methods/model/layers';
import type { Layer, Model } from '../../methods/model/types';
import { parameterError, resolveParameters } from '../../methods/parameters';
import type { QuantizeMethod } from '../../methods/quantize/define';
import { isLearned, type LearnedMethod } from '../../methods/quantize/learned/define';
import type { PlannedLayer } from '../../methods/quantize/model/types';
import { findQuantizeMethod, QUANTIZE_METHODS } from '../../methods/registry';
import { InputError } from '../../protocol/errors';
import type { QuantizeStep } from '../../protocol/recipe';
import { checkNotQuantized, openSource, type Source } from '../running/source';
import { entryOf, notesOn, type Entry } from './entries';
import { chooseFormat, type Choice } from './formats/choose';
import { safetensorsWriter } from './formats/safetensors';
import type { Writer } from './formats/types';
import { LAYER_OPTIONS, QUANTIZE_OPTIONS, type QuantizeParameters } from './options';
import { applyRules, isLikeFit, unmatchedError } from './rules';

export interface QuantizePlan extends Source, Choice {
  step: QuantizeStep;
  parameters: QuantizeParameters;
  writer: Writer;
  entries: Entry[];
  /** Those that are quantized. */
  layers: PlannedLayer[];
  /** Each method that has layers, with them. */
  methods: [QuantizeMethod, PlannedLayer[]][];
  /** Layers whose inputs get a grid from the examples, as opposed to from their method or none. */
  calibrated: PlannedLayer[];
  /** A method, a calibration or the bias correction runs on examples. */
  learns: boolean;
  /** The method that trains, if one has layers. It takes its examples in its own way. */
  learned?: LearnedMethod;
  /** What needs examples, if anything does: those, or a size budget. */
  needsData?: string;
  /** The layers whose bits a size budget leaves alone: a rule sets them, or the graph never runs them. */
  pinned: Set<string>;
  /** Per rule. */
  matches: Layer[][];
  notes: string[];
  warnings: string[];
}

function methodsOf({ method, layers = [] }: QuantizeStep): QuantizeMethod[] {
  return [...new Set([method, ...layers.flatMap((rule) => rule.method ?? [])])].map(
    findQuantizeMethod,
  );
}

function learnedMethodOf(step: QuantizeStep): LearnedMethod | undefined {
  const [learned, second] = methodsOf(step).filter(isLearned);
  if (!second) return learned;
  throw new InputError(
    `Method "${second.id}"`,
    `The plan already trains with ${learned.id}.`,
    'Use one method that learns; rules can give other layers a method that does not.',
  );
}

function parametersOf(step: QuantizeStep, learned?: LearnedMethod): QuantizeParameters {
  const methods = methodsOf(step);
  const [main] = methods;
  const specs = [
    ...methods.flatMap(({ parameters }) => parameters),
    ...LAYER_OPTIONS,
    ...QUANTIZE_OPTIONS,
  ];
  const activations = methods.find(({ needs }) => needs.activations)?.defaults?.activation_bits;
  const given = {
    ...(activations && { activation_bits: activations }),
    // These hold for the whole model, also where only a rule names the method.
    ...Object.fromEntries(
      Object.entries(learned?.defaults ?? {}).filter(([name]) =>
        ['format', 'edge_bits'].includes(name),
      ),
    ),
    ...main.defaults,
    ...learned?.presets[step.parameters?.preset === 'paper' ? 'paper' : 'quick'],
    ...step.parameters,
  };
  return resolveParameters(main.id, specs, given) as QuantizeParameters;
}

async function writerFor(
  model: Model,
  { container, format }: Choice,
  { kind }: Pick<Destination, 'kind'>,
  parameters: QuantizeParameters,
  notes: string[],
): Promise<Writer> {
  if (container !== 'onnx' || !model.prepared)
    return safetensorsWriter(
      model,
      format === 'compressed_tensors',
      kind === 'folder',
      parameters.shard_size,
    );
  const { onnxWriter } = await import('./formats/onnx');
  return onnxWriter(model, model.prepared.graph, format, parameters.activation_bits, notes);
}

/** The refusal for a plan that needs data, should it have none. */
function lackOfData(
  model: Model,
  parameters: QuantizeParameters,
  learner: QuantizeMethod | undefined,
  calibrates: boolean,
): InputError | undefined {
  const subject = [
    learner && `Method "${learner.id}"`,
    calibrates && 'Parameter "activation_bits"',
    parameters.bias_correction && 'Parameter "bias_correction"',
    parameters.size_mb !== undefined && 'Parameter "size_mb"',
  ].find((each) => typeof each === 'string');
  if (subject === undefined) return undefined;
  const since = learner?.usesExamples?.(model, parameters);
  return new InputError(
    subject,
    `It needs examples to calibrate on${since ? `, since ${since}` : ''}.`,
    `Give data (--data); labels are not needed.${calibrates ? ' The format dynamic and the method spiq quantize activations without any.' : ''}`,
  );
}

export interface PlanOptions {
  /** A plan in the editor may lack its data and have a rule that matches nothing yet. */
  draft?: boolean;
}

export async function planQuantization(
  step: QuantizeStep,
  checkpoint: Checkpoint,
  destination: Pick<Destination, 'path' | 'kind'>,
  { draft }: PlanOptions = {},
): Promise<QuantizePlan> {
  const [notes, warnings]: string[][] = [[], [...checkpoint.warnings]];
  const learned = learnedMethodOf(step);
  const parameters = parametersOf(step, learned);
  if (learned && parameters.bias_correction)
    throw parameterError(
      'bias_correction',
      `It would shift the biases after ${learned.id} has settled them.`,
      'Leave it out.',
    );
  checkNotQuantized(checkpoint);
  const choice = chooseFormat(checkpoint, destination, parameters, notes);
  const isOnnx = choice.container === 'onnx';
  const preparation = {
    foldBatchNorm: isOnnx && parameters.fold_batch_norm,
    ownBiases: isOnnx && parameters.bias_correction,
  };
  const hasData = (step.data ?? step.test_data) !== undefined;
  const source = await openSource(
    checkpoint,
    choice.container,
    isOnnx || hasData || learned ? { ...parameters, ...preparation } : undefined,
  );
  const { model } = source;
  if (model.layers.length === 0)
    throw new InputError(
      checkpoint.path,
      'It has no layer to quantize: no float matrix, convolution or embedding.',
      'Check that this is the right file.',
    );
  notes.push(...model.notes);
  const writer = await writerFor(model, choice, destination, parameters, notes);

  const rules = step.layers ?? [];
  const refuse = (error: InputError): void => {
    if (!draft) throw error;
    warnings.push(error.message);
  };
  const { settings, matches } = applyRules(model, step, parameters);
  rules.forEach(
    (rule, index) => matches[index].length === 0 && refuse(unmatchedError(rule, model.layers)),
  );
  const entries = [...settings].map(([layer, asked]) =>
    entryOf(layer, asked, { writer, parameters }),
  );
  const layers = entries.flatMap(({ planned }) => planned ?? []);
  // In the editor, a fit replaces the rules of the fit before it.
  const pinning = matches.filter(
    (matched, at) => rules[at].bits !== undefined && !(draft && isLikeFit(rules[at], matched)),
  );
  const idle = model.prepared
    ? layers.filter(({ name }) => !model.prepared?.graph.weights.has(name))
    : [];
  const pinned = new Set([...pinning.flat(), ...idle].map(({ name }) => name));
  const byMethod = groupBy(layers, (layer) => layer.settings.method);
  const methods = QUANTIZE_METHODS.flatMap((method) =>
    byMethod.has(method.id)
      ? [[method, byMethod.get(method.id)] as QuantizePlan['methods'][0]]
      : [],
  );

  // A method's own default for the activations holds for its own layers only.
  const isStatic = choice.format === 'qdq' && step.parameters?.activation_bits !== undefined;
  const calibrated = methods.flatMap(([{ needs, learns }, own]) =>
    isStatic && !needs.activations && !learns
      ? own.filter((layer) => productsOf(layer).length > 0)
      : [],
  );
  const learners = methods.flatMap(([method]) =>
    (method.needs.data ?? method.usesExamples?.(model, parameters)) ? method : [],
  );
  const lack = lackOfData(model, parameters, learners.at(0), calibrated.length > 0);
  if (lack && step.data === undefined) refuse(lack);
  else for (const [method, own] of methods) await method.check?.(model, own, parameters);

  notes.push(...notesOn(entries, writer, choice, destination));
  if (layers.length === 0) warnings.push('Every layer is kept, so nothing is quantized.');
  return {
    ...source,
    ...choice,
    step,
    parameters,
    writer,
    entries,
    layers,
    methods,
    calibrated,
    learned: methods.some(([method]) => method === learned) ? learned : undefined,
    learns:
      learners.some(({ learns }) => !learns) || calibrated.length > 0 || parameters.bias_correction,
    needsData: lack?.subject,
    pinned,
    matches,
    notes,
    warnings,
  };
}
