import { sum } from '../../../compute/numbers';
import { formatPercent } from '../../../protocol/format';
import type { Planner } from '../../rework';
import { valuesIn } from '../../training/trainee';
import { maskCharts } from '../charts';
import { targetsOf } from '../targets';
import { trainingCharts } from './charts';
import { singleWeights, sparsityIn, wholeChannels } from './choosers';
import { planLoop, warningsOn } from './course';
import type { DcilParameters } from './index';
import { trainPaths } from './loop';
import { USUAL } from './parameters';

export const plan: Planner<DcilParameters> = async (assignment, parameters, context) => {
  const { pattern, update } = parameters;
  const chooser =
    pattern === 'channels'
      ? await wholeChannels(assignment, parameters, context)
      : singleWeights(targetsOf(assignment, parameters, USUAL.weights));
  const planned = await planLoop(assignment, parameters, chooser, update === 'dcil', context);
  return {
    ...planned.course,
    async run(stage) {
      const loop = await planned.open();
      const title = `Pruning with ${update.toUpperCase()}`;
      const trained = await trainPaths(loop, { name: update, title }, stage, context);
      const { weights, choice, changes } = trained;
      const original = await loop.examiner.accuracy();
      const result = await loop.examiner.accuracy(weights);
      const masked = sparsityIn(choice);
      const [charts, notes] = [await trainingCharts(loop, trained), [planned.note]];
      if (update === 'dpf') notes.push('This is the baseline DPF, which has no dense path.');
      if (pattern === 'channels')
        notes.push(`${formatPercent(masked)} of the channels that can be removed are gone.`);
      else charts.push(...maskCharts(chooser.layers, ({ name }) => valuesIn(choice, name)));
      return {
        ...chooser.resultOf(weights, choice),
        charts,
        notes,
        warnings: warningsOn(original, result),
        figures: {
          masked,
          revived: sum(changes.map(({ revived }) => revived)),
          heldOut: { original, result },
        },
      };
    },
  };
};
