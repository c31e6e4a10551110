import { largest } from './sparse/byMagnitude';
import { defineTaskVectorMerge } from './sparse/pipeline';

export const ties = defineTaskVectorMerge({
  id: 'ties',
  title: 'TIES',
  purpose:
    "Trims each expert's change, elects a sign per weight, and averages the changes that agree.",
  citation:
    'Yadav et al., "TIES-Merging: Resolving Interference When Merging Models", 2023, as mergekit computes it',
  sparsifier: largest,
  elect: true,
  defaults: { normalize: true, rescale: false },
});
