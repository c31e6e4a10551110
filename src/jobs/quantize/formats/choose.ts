// Which formats a model can be written in, and which it gets by default.
import type { Destination } from '../../../checkpoint/staging';
import type { Checkpoint } from '../../../checkpoint/types';
import { elementCount } from '../../../compute/dtypes';
import { sum } from '../../../compute/numbers';
import { canBuild } from '../../../graph/families';
import { layersByName } from '../../../methods/model/layers';
import type { Layer } from '../../../methods/model/types';
import { parameterError } from '../../../methods/parameters';
import { InputError } from '../../../protocol/errors';
import type { ModelFormat } from '../../../protocol/model';
import { OUTPUT_FORMATS, type OutputFormat } from '../../../protocol/quantize';
import type { QuantizeParameters } from '../options';
import { whyNotCompressed } from './compressedTensors';

const GRAPH_FORMATS: OutputFormat[] = ['qdq', 'dynamic', 'matmul_nbits'];

export interface Choice {
  format: OutputFormat;
  container: ModelFormat;
  possible: OutputFormat[];
}

function compressesWell(checkpoint: Checkpoint): boolean {
  const products = layersByName(checkpoint.tensors).filter(({ kind }) => kind !== 'embedding');
  const weightsOf = (layers: Layer[]): number =>
    sum(layers.map(({ shape }) => elementCount(shape)));
  return (
    2 * weightsOf(products.filter((layer) => !whyNotCompressed(checkpoint, layer))) >=
    weightsOf(products)
  );
}

export function chooseFormat(
  checkpoint: Checkpoint,
  { path, kind }: Pick<Destination, 'path' | 'kind'>,
  parameters: QuantizeParameters,
  notes: string[],
): Choice {
  const { activation_bits: activationBits } = parameters;
  const isOnnx = checkpoint.format === 'onnx';
  const hasGraph = isOnnx || canBuild(checkpoint) || parameters.graph !== undefined;
  if (isOnnx && kind === 'safetensors')
    throw new InputError(
      path,
      'The model is ONNX, and safetensors cannot hold its graph.',
      'End the output in .onnx, or name a folder.',
    );
  const possible = OUTPUT_FORMATS.filter((format) =>
    GRAPH_FORMATS.includes(format) ? hasGraph : format === 'float' || !isOnnx,
  );

  let { format } = parameters;
  // The runtime fuses an export's 4-bit MatMul by itself, but would dequantize our graphs' Gemm on every run.
  const suitsBlocks =
    Number(parameters.bits) <= 4 && (parameters.granularity === 'group' || !isOnnx);
  const graphFormat = suitsBlocks && activationBits === undefined ? 'matmul_nbits' : 'qdq';
  if (isOnnx || kind === 'onnx' || activationBits !== undefined) format ??= graphFormat;
  else if (compressesWell(checkpoint)) format ??= 'compressed_tensors';
  else if (!format) {
    format = kind === 'folder' && hasGraph ? graphFormat : 'float';
    notes.push(`compressed-tensors cannot hold most of these layers, so the format is ${format}.`);
  }

  if (GRAPH_FORMATS.includes(format) && kind === 'safetensors') {
    const what = parameters.format ? `The format ${format} is` : 'Quantized activations need';
    throw new InputError(
      path,
      `${what} an ONNX graph.`,
      'End the output in .onnx, or name a folder.',
    );
  }
  if (format === 'compressed_tensors' && (isOnnx || kind === 'onnx'))
    throw parameterError(
      'format',
      'compressed_tensors is for safetensors models and outputs.',
      'For ONNX, choose qdq, dynamic or matmul_nbits.',
    );
  if (
    activationBits !== undefined &&
    format !== 'qdq' &&
    (activationBits !== 8 || !GRAPH_FORMATS.includes(format))
  ) {
    const problem = GRAPH_FORMATS.includes(format)
      ? `The format ${format} rounds activations to 8 bits only.`
      : `The format ${format} holds weights alone.`;
    throw parameterError('activation_bits', problem, 'Choose the format qdq.');
  }
  return {
    format,
    possible,
    container: GRAPH_FORMATS.includes(format) || isOnnx || kind === 'onnx' ? 'onnx' : 'safetensors',
  };
}
