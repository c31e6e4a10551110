// The parameters that a translator is bound to, and that its file therefore records.
import type { ParameterSpec } from '../../../protocol/methods';
import { choice, count, positive } from '../../learning';

export interface Settings {
  update: 'lora' | 'difference';
  modules?: string;
  rank: number;
  lora_alpha: number;
  subset_size: number;
  steps: number;
  batch_size: number;
  learning_rate: number;
  clip: number;
  weight_decay: number;
  width: number;
  depth: number;
  heads: number;
}

export const SETTINGS: ParameterSpec[] = [
  choice('update', 'What a fine-tune trains: LoRA factors, or for tiny models the weights.', [
    'lora',
    'difference',
  ]),
  {
    name: 'modules',
    help: "The linear layers to fine-tune, as parts of their names with commas between. By default attention's query and value, or else all but the last.",
    type: 'text',
  },
  { ...count('rank', "LoRA's."), default: 2 },
  positive('lora_alpha', "LoRA's change is multiplied by this over the rank."),
  count('subset_size', 'Examples that each fine-tune learns from.'),
  count('steps', 'Of each fine-tune.'),
  count('batch_size', 'Examples in a step of a fine-tune.'),
  positive('learning_rate', "AdamW's, at the start of a fine-tune. It falls linearly to 0."),
  positive('clip', 'The largest norm of the gradient in a fine-tune.'),
  { name: 'weight_decay', help: "AdamW's, in a fine-tune.", type: 'number', min: 0 },
  { ...count('width', "The transformer's.", 2), default: 64 },
  { ...count('depth', 'Layers in its encoder, and in its decoder.'), default: 2 },
  { ...count('heads', 'Of its attention. They have to divide the width.'), default: 4 },
];
