// A checkpoint together with the graph that runs it.
import { floatView } from '../../checkpoint/quantized';
import type { Checkpoint, ModelConfig, Tensor } from '../../checkpoint/types';
import { asObservations } from '../../data/observations';
import { openDataset } from '../../data/open';
import type { Dataset } from '../../data/types';
import { findDetector } from '../../evaluate/detection/outputs';
import type { Predictor } from '../../evaluate/predict';
import { anatomyOf, type VaeOptions } from '../../evaluate/vae/anatomy';
import { bindExport } from '../../graph/bindExport';
import { buildNetwork } from '../../graph/families';
import { importOnnx, readPorts } from '../../graph/importOnnx';
import { Session } from '../../graph/session';
import type { Graph, Network, Task, Weights } from '../../graph/types';
import { loadWeights, readFloats } from '../../graph/weights';
import { NOISES } from '../../graph/wiring';
import { InputError } from '../../protocol/errors';
import { LINEARISED_KEY } from '../../protocol/recipe';
import { openModel } from '../models';
import { VAE_OPTIONS, type RunOptions } from './options';

export interface Runnable extends Pick<Graph, 'inputs' | 'outputs'> {
  checkpoint: Checkpoint;
  task: Task;
  /** Where its tokenizer or preprocessor may be. */
  folders: string[];
  /** The files of the export that supplies its graph, if one does. */
  graphFiles: string[];
  /** How it is cut and scored, if it is a VAE. */
  vae?: VaeOptions;
  network(): Network;
}

/** Other values for some of a model's tensors. Shorter or longer ones overlay the first rows. */
export type Body = (tensor: Tensor) => Float32Array | undefined;

function guessTask(outputs: Graph['outputs'], config: ModelConfig | undefined): Task {
  if (findDetector(outputs)) return 'detection';
  const [{ name, shape }] = outputs;
  const architecture = String(config?.architectures);
  if (/hidden|embed|feature|pool/i.test(name) || /MaskedLM|QuestionAnswering/.test(architecture))
    return 'features';
  if (shape?.length !== 3) return 'classification';
  const width = shape[2];
  const overVocabulary =
    /CausalLM|LMHead/.test(architecture) || width === config?.vocab_size || Number(width) >= 1000;
  return overVocabulary ? 'language_model' : 'token_classification';
}

/** With all its outputs, and with any codes that it has. */
export function wholeGraphOf(checkpoint: Checkpoint): Graph {
  return importOnnx(checkpoint, Infinity, { packed: true });
}

/** One that was said to be a VAE and cannot be cut is refused. Other graphs draw noise too, and pass. */
function isVae(
  path: string,
  graphOf: () => Graph,
  drawsNoise: boolean,
  options: RunOptions,
): boolean {
  const hasOptions = VAE_OPTIONS.some(({ name }) => options[name] !== undefined);
  const isStated = options.task === undefined ? hasOptions : options.task === 'vae';
  if (!isStated && (options.task !== undefined || !drawsNoise)) return false;
  try {
    anatomyOf(path, graphOf(), options);
    return true;
  } catch (error) {
    if (isStated || !(error instanceof InputError)) throw error;
    return false;
  }
}

/** For the float view of a safetensors model, which still holds the codes that were not decoded. */
export function checkDequantized(checkpoint: Checkpoint): void {
  if (checkpoint.quantization) {
    throw new InputError(
      checkpoint.path,
      `The model is quantized (${checkpoint.quantization}) in a way that Weightsmith cannot run.`,
      'Use its float weights, an ONNX file or compressed-tensors. Inspecting it names the tensors at fault.',
    );
  }
}

export function isLinearised({ metadata }: Checkpoint): boolean {
  return metadata.has(LINEARISED_KEY);
}

export function checkOrdinary(checkpoint: Checkpoint): void {
  if (isLinearised(checkpoint))
    throw new InputError(
      checkpoint.path,
      'It was trained in linearised form, and run as an ordinary model it computes something else.',
      'Its report and its Accuracy tab score it in that form. For an ordinary model, use regime=ordinary.',
    );
}

/** `relatives` are models of the same family, whose tokenizer serves if this one has none. */
export async function openRunnable(
  stored: Checkpoint,
  options: RunOptions,
  relatives: Checkpoint[] = [],
): Promise<Runnable> {
  checkOrdinary(stored);
  // An ONNX graph dequantizes for itself. A graph that we build reads the float views.
  const checkpoint = stored.format === 'onnx' ? stored : floatView(stored);
  const folders = [checkpoint, ...relatives].flatMap(({ folder, tokenizerFolder }) =>
    tokenizerFolder ? [tokenizerFolder, folder] : folder,
  );
  const graphFiles: string[] = [];
  if (checkpoint.format === 'onnx') {
    const { drawsNoise, ...ports } = readPorts(checkpoint);
    if (ports.outputs.length === 0)
      throw new InputError(checkpoint.path, 'Its graph has no output.', 'Export the model again.');
    const whole = (): Network => ({ graph: wholeGraphOf(checkpoint), task: 'vae' });
    if (isVae(checkpoint.path, () => whole().graph, drawsNoise, options))
      return {
        checkpoint,
        task: 'vae',
        vae: options,
        folders,
        graphFiles,
        ...ports,
        network: whole,
      };
    const task = options.task ?? guessTask(ports.outputs, checkpoint.config);
    return {
      checkpoint,
      task,
      folders,
      graphFiles,
      ...ports,
      network: () => ({ graph: importOnnx(checkpoint, task === 'detection' ? Infinity : 1), task }),
    };
  }
  checkDequantized(checkpoint);
  let network: Network;
  if (options.graph === undefined) {
    network = buildNetwork(checkpoint);
  } else {
    const exported = await openModel(options.graph);
    if (exported.format !== 'onnx')
      throw new InputError(
        exported.path,
        'This is not an ONNX model.',
        'Give graph an ONNX export of the checkpoint.',
      );
    const graph = bindExport(exported, checkpoint, ...relatives);
    network = { graph, task: guessTask(graph.outputs, checkpoint.config) };
    folders.push(exported.folder);
    graphFiles.push(...exported.stamps.keys());
  }
  const { inputs, outputs, nodes } = network.graph;
  const drawsNoise = nodes.some(({ op }) => NOISES.includes(op));
  const vae = isVae(checkpoint.path, () => network.graph, drawsNoise, options)
    ? options
    : undefined;
  const task = vae ? 'vae' : (options.task ?? network.task);
  return {
    checkpoint,
    task,
    vae,
    folders,
    graphFiles,
    inputs,
    outputs,
    network: () => ({ ...network, task }),
  };
}

/** They get the same batches, so a size that one of them fixes holds for all. */
function inputsOfAll(models: Runnable[]): Runnable['inputs'] {
  if (models.length === 1) return models[0].inputs;
  const all = models.flatMap(({ inputs }) => inputs);
  const fixed = models
    .map(({ inputs }) => inputs[0].shape?.[0])
    .find((size) => typeof size === 'number');
  return [...new Map(all.map((port) => [port.name, port])).values()].map((port) =>
    fixed !== undefined && port.shape?.length && typeof port.shape[0] !== 'number'
      ? { ...port, shape: port.shape.with(0, fixed) }
      : port,
  );
}

/** `others` are models that will be fed the same batches. */
export async function openDataFor(
  model: Runnable,
  path: string,
  options: RunOptions,
  others: Runnable[] = [],
): Promise<Dataset> {
  // A VAE has no use for labels either.
  const [{ checkpoint }, task] = [model, model.vae ? 'features' : model.task];
  const inputs = inputsOfAll([...others, model]);
  const folders = [model, ...others].flatMap((each) => each.folders);
  const config =
    checkpoint.config ?? others.find((other) => other.checkpoint.config)?.checkpoint.config;
  const { shape } = model.outputs[0];
  const width = shape?.at(task === 'detection' && shape.length === 4 ? 1 : -1);
  const classCount = typeof width === 'number' && task !== 'features' ? width : undefined;
  const data = await openDataset(
    path,
    { path: checkpoint.path, task, inputs, folders, config, classCount },
    options,
  );
  if (data.size === 0)
    throw new InputError(path, 'It holds no examples.', 'Check that this is the right file.');
  if (!model.vae) return data;
  const { vae_binarize: threshold, vae_sigma: sigma } = options;
  return asObservations(data, { threshold, isBernoulli: sigma === undefined });
}

export function weightsOf({ checkpoint }: Runnable, graph: Graph, body?: Body): Weights {
  return loadWeights(graph, checkpoint, (tensor) => {
    const replacement = body?.(tensor);
    if (replacement?.length === tensor.count) return replacement;
    const own = readFloats(tensor);
    if (replacement) own.set(replacement.subarray(0, own.length));
    return own;
  });
}

export function predictorOf(model: Runnable, body?: Body): Predictor {
  const { checkpoint, task, outputs } = model;
  const load = (): { graph: Graph; weights: Weights } => {
    const { graph } = model.network();
    return { graph, weights: weightsOf(model, graph, body) };
  };
  const start = (threads: number): Promise<Session> => {
    if (checkpoint.format === 'onnx' && !body) return Session.ofFile(checkpoint.path, threads);
    const { graph, weights } = load();
    return Session.ofGraph(graph, weights, threads);
  };
  return { path: checkpoint.path, task, output: outputs[0].name, start, load };
}
