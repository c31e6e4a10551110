import { parameterError } from '../../../parameters';
import { positive } from '../../../learning';
import { chosenStart, defineLearned, SAMPLES, START_PARAMETERS } from '../define';
import type { ReactParameters } from './learn';

export const react = defineLearned<ReactParameters>({
  id: 'react',
  title: 'ReACT',
  purpose:
    'Puts one matrix between a merged body and the heads, in closed form. Sliders then say which tasks matter most.',
  citation:
    'Wu et al., "From Parameter to Representation: A Closed-Form Approach for Controllable Model Merging", 2026',
  needs: { data: true },
  parameters: [
    ...START_PARAMETERS,
    {
      name: 'preference',
      help: "How much an expert's task counts. Only the ratios matter.",
      type: 'number',
      min: 0,
      default: 1,
      perExpert: true,
    },
    { ...SAMPLES, help: `${SAMPLES.help} Quick: four times the width of the features.` },
    positive(
      'beta',
      "Pulls each task's matrix towards a rotation. By default 0.1; with fewer examples than twice the width, 1% of the features' mean energy, which is our choice.",
    ),
  ],
  presets: { quick: {}, paper: { samples: 30_000 } },
  changesHeads: true,
  settle(parameters) {
    if (parameters.preference.every((share) => share === 0))
      throw parameterError('preference', 'Every value is 0.', 'Make at least one positive.');
    return parameters;
  },
  start: chosenStart,
  load: async () => (await import('./learn')).teach,
});
