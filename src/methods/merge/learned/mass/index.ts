import { count, positive } from '../../../learning';
import { defineLearned, SAMPLES } from '../define';
import type { MassParameters } from './learn';

export const mass = defineLearned<MassParameters>({
  id: 'mass',
  title: 'MASS',
  purpose:
    'Writes a bundle that keeps a low-rank piece of each expert, guesses the task of each input, and merges only the pieces that match.',
  citation: 'Crisostomi et al., "MASS: MoErging through Adaptive Subspace Selection", 2026',
  parameters: [
    {
      name: 'lambda',
      help: "Scales the merged pieces, the paper's alpha.",
      type: 'number',
      default: 1,
    },
    count(
      'max_rank',
      'The most directions that an expert keeps of a matrix. Unset in the paper preset: an equal share of the full rank.',
    ),
    {
      name: 'router_layer',
      help: 'The linear layer whose input is routed on. By default the best on the data, or without data the MLP at 80% of the depth.',
      type: 'text',
    },
    { ...SAMPLES, help: 'Examples per expert to choose that layer on.', default: 32 },
    {
      name: 'threshold',
      help: "The least weight with which an expert is selected, the paper's eta.",
      type: 'number',
      min: 0,
      max: 1,
      default: 0.2,
    },
    { ...count('top_k', 'The most experts that are selected for one input.'), default: 3 },
    { ...positive('temperature', "Of the router's softmax."), default: 1 },
    {
      name: 'redundancy',
      help: "The first pass leaves out a change whose cosine with an earlier expert's reaches this, the paper's epsilon.",
      type: 'number',
      default: 0.3,
    },
    {
      name: 'orthogonalise',
      help: 'Turn the selected pieces so that they do not overlap. If false, they are added.',
      type: 'boolean',
      default: true,
    },
  ],
  presets: { quick: { max_rank: 64 }, paper: {} },
  needsFolder: true,
  start: () => ({ method: 'linear' }),
  load: async () => (await import('./learn')).teach,
});
