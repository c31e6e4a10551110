import { defineQuantize } from './define';

/** It decides nothing ahead, so its layers are fitted and rounded as they stream to the output. */
export const rtn = defineQuantize({
  id: 'rtn',
  title: 'Round to nearest',
  purpose:
    'Rounds each weight to the nearest level of an even grid. Needs nothing but the weights.',
  needs: {},
  parameters: [],
});
