// TAPTQ in its three parts: A picks examples, B searches for steps, C corrects damaged modules.
import { parameterError } from '../../parameters';
import { defineQuantize } from '../define';
import { PARAMETERS, type TaptqParameters } from './parameters';

export const taptq = defineQuantize<TaptqParameters>({
  id: 'taptq',
  title: 'Tail-aware (TAPTQ)',
  purpose:
    'For transformers: searches for the steps of weights and activations on a few typical examples, then corrects the modules whose largest outputs are damaged.',
  citation: 'Pan et al., "Tail-Aware Post-Training Quantization for 3D Geometry Models"',
  needs: { data: true, activations: true },
  defaults: { activation_bits: 8, samples: 384 },
  fixed: { symmetric: true },
  parameters: PARAMETERS,

  async check(model, layers, { format = 'qdq', correct, bias_correction, gradients, search }) {
    if (format !== 'qdq')
      throw parameterError(
        'format',
        `taptq gives activations fixed steps, which the format ${format} cannot hold.`,
        'Choose the format qdq.',
      );
    if (correct && bias_correction)
      throw parameterError(
        'bias_correction',
        "It would shift the biases that taptq's corrections were fitted to.",
        'Leave it out, or set correct=false.',
      );
    if (!gradients) return;
    if (search === 'off')
      throw parameterError(
        'gradients',
        'They serve only the search, which is off.',
        'Leave it out, or set search=ternary.',
      );
    (await import('./gradients')).withGradients(model, layers);
  },

  async pickExamples(draft, parameters) {
    await (await import('./pick')).pickExamples(draft, parameters);
  },

  async run(draft, layers, parameters) {
    await (await import('./search')).searchSteps(draft, layers, parameters);
    if (parameters.correct)
      await (await import('./correct')).correctModules(draft, layers, parameters);
  },
});
