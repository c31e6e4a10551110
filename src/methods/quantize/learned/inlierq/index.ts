// InlierQ: each activation's range is fitted to the positions that a detector's confident answers rest on.
import { findDetector } from '../../../../evaluate/detection/outputs';
import { descendantsOf } from '../../../../graph/wiring';
import { choice, count } from '../../../learning';
import { lastLayerOf } from '../../../model/layers';
import type { Layer, Model } from '../../../model/types';
import { defineLearned, staticOnly } from '../define';

export interface InlierParameters {
  samples: number;
  top_k: number;
  inlier_from: number;
  fit: 'inliers' | 'all';
}

/** The layers that serve the scores or the boxes, but not both. */
function headOf(model: Model): Layer[] {
  const graph = model.prepared?.graph;
  const detector = graph && findDetector(graph.outputs);
  if (!graph || !detector) return lastLayerOf(model);
  const head = model.layers.filter(({ uses }) => {
    const reached = descendantsOf(
      graph.nodes,
      uses.map(({ output }) => output),
    );
    return !reached.has(detector.scores) || !reached.has(detector.boxes);
  });
  return head.length > 0 ? head : model.layers.slice(-1);
}

export const inlierq = defineLearned<InlierParameters>({
  id: 'inlierq',
  title: 'Inlier-centred ranges (InlierQ)',
  purpose:
    'For detectors with 4-bit activations: finds by gradients the positions that confident detections rest on, and fits each range to those. No weight is trained.',
  citation: 'Kim et al., "Inlier-Centric Post-Training Quantization for Object Detection Models"',
  needs: { data: true, activations: true },
  defaults: { activation_bits: 4, edge_bits: 8 },
  spares: headOf,
  parameters: [
    count('samples', 'Images to calibrate on.'),
    {
      ...count(
        'top_k',
        'The most confident positions of each class that count; at most 5% of all.',
      ),
      default: 100,
    },
    {
      name: 'inlier_from',
      help: 'The probability from which a position is an inlier.',
      type: 'number',
      above: 0,
      max: 0.999,
      default: 0.5,
    },
    choice(
      'fit',
      'The positions that a range is fitted to. Either way their gradients weight the errors.',
      ['inliers', 'all'],
    ),
  ],
  presets: { quick: { samples: 32 }, paper: { samples: 64 } },
  check: staticOnly('inlierq'),
  load: async () => (await import('./learn')).teach,
});
