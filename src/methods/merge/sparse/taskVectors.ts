import { atRandom, byRank } from './byChance';
import { belowOutliers } from './byMagnitude';
import { defineTaskVectorMerge } from './pipeline';

const DARE =
  'Yu et al., "Language Models are Super Mario", 2023, as mergekit computes it: rescaled to the same sum of magnitudes, not by 1 / density';
const BREADCRUMBS = 'Davari and Belilovsky, "Model Breadcrumbs", 2023, as mergekit computes it';
const DELLA =
  'Deep et al., "DELLA-Merging", 2024, as mergekit computes it: rescaled to the same sum of magnitudes, not by each chance of survival';

/** With three densities, a dozen candidates. A sum needs scaling down, and a mean may need more. */
const FOR_SUMS = [0.3, 0.5, 0.75, 1];
const FOR_MEANS = [0.5, 0.75, 1, 1.3];

export const dareTies = defineTaskVectorMerge({
  id: 'dare_ties',
  title: 'DARE TIES',
  purpose:
    'Drops changes at random, scales up the rest, elects a sign per weight, and adds the changes that agree.',
  citation: DARE,
  sparsifier: atRandom,
  elect: true,
  defaults: { normalize: false, rescale: true },
  lambdas: FOR_SUMS,
});

export const dareLinear = defineTaskVectorMerge({
  id: 'dare_linear',
  title: 'DARE',
  purpose: 'Drops changes at random, scales up the rest, and adds them to the base.',
  citation: DARE,
  sparsifier: atRandom,
  elect: false,
  defaults: { normalize: false, rescale: true },
  lambdas: FOR_SUMS,
});

export const breadcrumbs = defineTaskVectorMerge({
  id: 'breadcrumbs',
  title: 'Breadcrumbs',
  purpose:
    "Drops the smallest and the very largest of each expert's changes, and adds the rest to the base.",
  citation: BREADCRUMBS,
  sparsifier: belowOutliers,
  elect: false,
  defaults: { normalize: false, rescale: false },
  lambdas: FOR_SUMS,
});

export const breadcrumbsTies = defineTaskVectorMerge({
  id: 'breadcrumbs_ties',
  title: 'Breadcrumbs TIES',
  purpose:
    'Drops the smallest and the very largest changes, elects a sign per weight, and adds the changes that agree.',
  citation: BREADCRUMBS,
  sparsifier: belowOutliers,
  elect: true,
  defaults: { normalize: false, rescale: false },
  lambdas: FOR_SUMS,
});

export const della = defineTaskVectorMerge({
  id: 'della',
  title: 'DELLA',
  purpose:
    'Drops changes at random, small ones more often, scales up the rest, elects a sign per weight, and averages the changes that agree.',
  citation: DELLA,
  sparsifier: byRank,
  elect: true,
  defaults: { normalize: true, rescale: true },
  lambdas: FOR_MEANS,
});

export const dellaLinear = defineTaskVectorMerge({
  id: 'della_linear',
  title: 'DELLA linear',
  purpose:
    'Drops changes at random, small ones more often, scales up the rest, and adds them to the base.',
  citation: DELLA,
  sparsifier: byRank,
  elect: false,
  defaults: { normalize: false, rescale: true },
  lambdas: FOR_SUMS,
});
