// Graphs for safetensors checkpoints, from their headers and config.json alone.
import { join } from 'node:path';
import { CONFIG_FILE } from '../../checkpoint/open';
import type { Checkpoint } from '../../checkpoint/types';
import { InputError } from '../../protocol/errors';
import type { Family } from '../blocks/heads';
import { Module } from '../blocks/module';
import { NAME_AN_EXPORT, Settings } from '../blocks/settings';
import { GraphBuilder } from '../builder';
import type { Network } from '../types';
import { bert } from './bert';
import { clip } from './clip';
import { distilbert } from './distilbert';
import { gpt2 } from './gpt2';
import { llama, mistral, qwen2, qwen3 } from './llama';
import { mobilenetV2 } from './mobilenetV2';
import { resnet } from './resnet';
import { roberta } from './roberta';
import { TIMM_RESNETS, timmResnet } from './timmResnet';
import { vit } from './vit';

/** By `model_type`. */
const FAMILIES = new Map<unknown, Family>(
  Object.entries({
    bert,
    roberta,
    'xlm-roberta': roberta,
    camembert: roberta,
    distilbert,
    gpt2,
    llama,
    mistral,
    qwen2,
    qwen3,
    vit,
    clip,
    clip_vision_model: clip,
    resnet,
    mobilenet_v2: mobilenetV2,
  }),
);

const SUPPORTED = `Supported: ${[...FAMILIES.keys()].join(', ')}, and timm's resnet, wide_resnet and resnext. ${NAME_AN_EXPORT}`;

function familyOf({ config = {} }: Checkpoint): Family | undefined {
  const { architecture, model_type: type } = config;
  return typeof architecture === 'string' && TIMM_RESNETS.test(architecture)
    ? timmResnet
    : FAMILIES.get(type);
}

/** Whether the family is one we build. Its tensors and options are checked by `buildNetwork`. */
export function canBuild(checkpoint: Checkpoint): boolean {
  return checkpoint.format !== 'onnx' && familyOf(checkpoint) !== undefined;
}

function refusal({ path, config, format }: Checkpoint): InputError {
  if (format === 'onnx')
    return new InputError(
      path,
      'An ONNX file has its own graph.',
      'Name a safetensors model to have one built.',
    );
  if (!config) {
    return new InputError(
      path,
      `There is no readable ${CONFIG_FILE} beside it to say what model this is.`,
      `Put the model's ${CONFIG_FILE} there. ${SUPPORTED}`,
    );
  }
  const name = config.architecture ?? config.model_type;
  const problem = name
    ? `Weightsmith cannot build a model of the family ${JSON.stringify(name)}.`
    : `Its ${CONFIG_FILE} has no model_type.`;
  return new InputError(path, problem, SUPPORTED);
}

/** The weights keep the checkpoint's names. The one output is `logits` or `features`. */
export function buildNetwork(checkpoint: Checkpoint): Network {
  const { path, folder, config = {}, quantization } = checkpoint;
  const family = familyOf(checkpoint);
  if (!family || !canBuild(checkpoint)) throw refusal(checkpoint);
  if (quantization) {
    throw new InputError(
      path,
      `The model is quantized: ${quantization}.`,
      'Use the model as it was before it was quantized, or an ONNX file of it.',
    );
  }
  const builder = new GraphBuilder();
  const { task, value, shape } = family(
    new Module(builder, checkpoint),
    new Settings(join(folder, CONFIG_FILE), config),
  );
  builder.output(task === 'features' ? 'features' : 'logits', value);
  return { graph: builder.graph, task, outputShape: shape };
}
