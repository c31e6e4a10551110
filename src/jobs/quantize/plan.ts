// Checks a quantization against the model's headers, and settles what becomes of each layer.
import { groupBy } from '../../analysis/modules';
import type { Destination } from '../../checkpoint/staging';
import type { Checkpoint } from '../../checkpoint/types';
import { productsOf } from '../../methods/model/layers';
import type { Layer } from '../../methods/model/types';
import { parameterError, resolveParameters } from '../../methods/parameters';
import type { QuantizeMethod } from '../../methods/quantize/define';
import { isLearned, type LearnedMethod } from '../../methods/quantize/learned/define';
import type { PlannedLayer } from '../../methods/quantize/model/types';
import { isSparse } from '../../methods/quantize/sparsity';
import { findQuantizeMethod, QUANTIZE_METHODS } from '../../methods/registry';
import { InputError } from '../../protocol/errors';
import { formatList, plural } from '../../protocol/format';
import type { LayerSettings } from '../../protocol/quantize';
import type { QuantizeStep } from '../../protocol/recipe';
import { checkNotQuantized, openSource, type Source } from '../running/source';
import { chooseFormat, type Choice } from './formats/choose';
import { safetensorsWriter } from './formats/safetensors';
import type { Adjust, Writer } from './formats/types';
import { LAYER_OPTIONS, QUANTIZE_OPTIONS, type QuantizeParameters } from './options';
import { applyRules, isLikeFit, unmatchedError } from './rules';

export interface Entry {
  layer: Layer;
  /** Absent for a layer that is kept. */
  planned?: PlannedLayer;
  adjusted?: string;
}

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

/** What the method and the format allow of the settings that were asked for. */
function entryOf(
  layer: Layer,
  asked: LayerSettings | null,
  { writer, parameters }: Pick<QuantizePlan, 'writer' | 'parameters'>,
): Entry {
  if (!asked) return { layer };
  const settings: PlannedLayer['settings'] = { ...asked };
  let reasons: string[] = [];
  let kept = false;
  const adjust: Adjust = (change, reason) => {
    if (change === null) [kept, reasons] = [true, []];
    Object.assign(settings, change);
    if (reason) reasons.push(reason);
  };
  const { needs, id, learns, storesLevels } = findQuantizeMethod(asked.method);
  if (
    (needs.data ?? needs.activations ?? learns) &&
    layer.kind === 'embedding' &&
    productsOf(layer).length === 0
  )
    adjust({ method: 'rtn' }, `rounded plainly, since ${id} is for products and this is a lookup`);
  if (storesLevels && settings.bits > 2)
    adjust({ method: 'rtn' }, `rounded plainly, since ${id} has at most 2 bits`);
  if (settings.sparsity && settings.method !== 'rtn')
    adjust({ method: 'rtn' }, `rounded plainly, since ${id} would not keep a sparsity`);
  const method = findQuantizeMethod(settings.method);
  adjust({ ...method.fixed, ...method.fixedBy?.(parameters) });
  if (method.learns && settings.granularity === 'group')
    adjust({ granularity: 'channel' }, `per channel, since ${id} learns no groups`);
  // The runtime has no integer convolution for 4-bit codes, and what learns makes use of zero points.
  const staysInFloat = method.learns && settings.bits <= 4;
  const fusesWithInput =
    parameters.activation_bits !== undefined && layer.kind === 'convolution' && !staysInFloat;
  if (
    fusesWithInput &&
    !settings.symmetric &&
    settings.granularity !== 'tensor' &&
    !method.sharesZeroPoint
  )
    adjust({ symmetric: true }, 'symmetric, since integer convolutions take one zero point');
  writer.fit(layer, settings, adjust);
  return {
    layer,
    planned: kept ? undefined : { ...layer, settings },
    adjusted: reasons.join('; ') || undefined,
  };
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
  const writer =
    isOnnx && model.prepared
      ? (await import('./formats/onnx')).onnxWriter(
          model,
          model.prepared.graph,
          choice.format,
          parameters.activation_bits,
          notes,
        )
      : safetensorsWriter(
          model,
          choice.format === 'compressed_tensors',
          destination.kind === 'folder',
          parameters.shard_size,
        );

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
  const learner = learners.at(0);
  const since = learner?.usesExamples?.(model, parameters);
  const needsData = [
    learner && `Method "${learner.id}"`,
    calibrated.length > 0 && 'Parameter "activation_bits"',
    parameters.bias_correction && 'Parameter "bias_correction"',
    parameters.size_mb !== undefined && 'Parameter "size_mb"',
  ].find((subject) => typeof subject === 'string');
  if (needsData && step.data === undefined)
    refuse(
      new InputError(
        needsData,
        `It needs examples to calibrate on${since ? `, since ${since}` : ''}.`,
        `Give data (--data); labels are not needed.${calibrated.length > 0 ? ' The format dynamic and the method spiq quantize activations without any.' : ''}`,
      ),
    );
  else for (const [method, own] of methods) await method.check?.(model, own, parameters);

  for (const [reason, group] of groupBy(entries, ({ adjusted }) => adjusted)) {
    if (reason)
      notes.push(
        `${plural(group.length, 'layer')} ${reason}: ${formatList(
          group.map(({ layer }) => layer.module),
          3,
        )}.`,
      );
  }
  const padded = layers.filter(
    (layer) => (writer.partsOf(layer)[0].packing?.bits ?? 0) > layer.settings.bits,
  );
  if (padded.length > 0)
    notes.push(
      `This format stores the codes of ${plural(padded.length, 'layer')} in 4 or 8 bits, more than their grids need.`,
    );
  if (choice.format === 'float')
    notes.push(
      'The format float stores rounded weights at their full size. It shows what a plan costs, and saves nothing.',
    );
  if (choice.format === 'compressed_tensors' && destination.kind !== 'folder')
    notes.push('transformers loads compressed-tensors only from a folder with its config.');
  if (layers.some(isSparse))
    notes.push('Scattered zeros save no time, and no space until the file is compressed.');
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
    needsData,
    pinned,
    matches,
    notes,
    warnings,
  };
}
