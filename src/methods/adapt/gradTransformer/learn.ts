import type { Context } from '../../../compute/context';
import type { Chart } from '../../../protocol/charts';
import { plural } from '../../../protocol/format';
import { LossMeter } from '../../../train/meter';
import { totalOf } from '../../learning';
import { parameterError } from '../../parameters';
import type { Assignment, Planner } from '../../rework';
import { checkHasClasses } from '../../training/labels';
import { checkNoControlFlow, checkTrainable, type Trainee } from '../../training/trainee';
import { cosineChart, scoreChart, updateChart } from './charts';
import { cosinesOf, scoresOf, type Case, type Cosines } from './controls';
import { planCuration, type Curation } from './curator';
import { effortOf, scoringCost } from './effort';
import { openTranslator, translatorFile, type Validated } from './file';
import { readFineTunes, updateFile } from './given';
import type { GradTransformerParameters } from './index';
import { meanOf, patched, type Pair } from './packing';
import { gapsRecovered, noteOnScores, warningsOn } from './remarks';
import type { Settings } from './settings';
import { sideOf, type Side } from './side';
import { sharedWith } from './tasks';
import { translate, type Translations } from './translator';
import { planUsers, type Users } from './users';

const TITLE = 'The Gradient Transformer';
const [TESTED, VALIDATED] = ['your test data', 'the validation subsets'];

async function openSmall(assignment: Assignment, path?: string): Promise<Trainee> {
  if (path === undefined)
    throw parameterError('small', 'It is not set.', 'Name the small model, before fine-tuning.');
  const small = await assignment.openModel(path);
  checkNoControlFlow(small, TITLE);
  for (const each of [small, assignment]) checkHasClasses(each, TITLE);
  return small;
}

/** One that is read from a file, or one that is yet to be trained. */
async function planTranslator(
  assignment: Assignment,
  small: Trainee,
  parameters: GradTransformerParameters,
  context: Context,
): Promise<Curation & { sides: Pair<Side>; settings: Settings }> {
  const { translator: file, public_data: data } = parameters;
  if (file !== undefined && data === undefined) {
    const translator = await openTranslator(file, { small, large: assignment });
    const notes = [
      'The translator brings its own layers, rank and way of fine-tuning; those set here are not used.',
    ];
    return {
      ...translator,
      costs: [],
      bytes: 0,
      notes,
      run: () => Promise.resolve({ translator, charts: [] }),
    };
  }
  if (data === undefined || file !== undefined)
    throw parameterError(
      'public_data',
      data === undefined ? 'Neither it nor translator is set.' : 'Both it and translator are set.',
      'Give public_data to train a translator, or translator to apply a finished one.',
    );
  const sides = {
    small: await sideOf(small, parameters),
    large: await sideOf(assignment, parameters),
  };
  return {
    sides,
    settings: parameters,
    ...(await planCuration(assignment, sides, data, parameters, context)),
  };
}

async function planGiven(
  assignment: Assignment,
  side: Side,
  path: string,
  users: number,
): Promise<Users> {
  if (users > 1)
    throw parameterError(
      'users',
      'It shares out the data, and there are fine_tunes.',
      'Leave it out.',
    );
  const { updates, warnings } = await readFineTunes(path, side, assignment);
  return { costs: [], notes: [], warnings, run: () => Promise.resolve({ updates }) };
}

async function updateCharts(
  translator: Validated,
  { updates, direct }: Case,
  { transformer, ridge }: Translations,
  context: Context,
): Promise<Chart[]> {
  const small = meanOf(updates);
  const cosines: [string, Cosines][] = [['validation', translator.validation.cosines]];
  const marks: [string, Float32Array][] = [
    ['Yours, by the transformer', transformer],
    ['Yours, by ridge', ridge],
  ];
  if (direct) {
    cosines.push(['yours', await cosinesOf(translator, [{ small, large: direct }], context)]);
    marks.push(['Fine-tuned on your data', direct]);
  }
  return [
    cosineChart(translator, cosines),
    await updateChart(translator, 'small', [['Yours', small]], context),
    await updateChart(translator, 'large', marks, context),
  ];
}

function notesOn({ sides: { small, large } }: Validated, { updates }: Case): string[] {
  const blocksOf = ({ packing }: Side): string =>
    `${plural(packing.slots.length, 'layer')} in ${plural(packing.blocks.length, 'block')}`;
  const averaged =
    small.packing.scale === undefined
      ? 'differences'
      : 'LoRA factors, which is not the mean of their weight changes';
  return [
    `An update of ${blocksOf(small)} became one of ${blocksOf(large)}. All other weights stay as they were.`,
    ...(updates.length > 1
      ? [`${updates.length} fine-tunes were pooled by averaging their ${averaged}.`]
      : []),
    'This gives no privacy: an update, and its translation, can reveal the data that it was trained on.',
  ];
}

export const plan: Planner<GradTransformerParameters> = async (assignment, parameters, context) => {
  const { fine_tunes: given, use } = parameters;
  const small = await openSmall(assignment, parameters.small);
  const curation = await planTranslator(assignment, small, parameters, context);
  const { sides, settings } = curation;
  const trains = given === undefined || parameters.public_data !== undefined;
  for (const { trainee, packing } of trains ? Object.values(sides) : []) {
    const layers = trainee.layers.filter(({ name }) => packing.slots.some((x) => x.layer === name));
    checkTrainable({ ...trainee, layers });
  }
  const users = await (given === undefined
    ? planUsers(assignment, sides, settings, parameters, context)
    : planGiven(assignment, sides.small, given, parameters.users));
  const test = assignment.test?.data.labelled
    ? await sharedWith(small, assignment.test, assignment)
    : undefined;
  const scoring =
    test && scoringCost(await effortOf(sides, test, settings, context), test.indices.length);
  const cost = totalOf([...curation.costs, ...users.costs, ...(scoring ? [scoring] : [])]);
  return {
    cost,
    bytes: curation.bytes,
    notes: [
      ...curation.notes,
      ...users.notes,
      ...(test
        ? []
        : [
            'There is no labelled test data, so the controls are those of the validation subsets alone.',
          ]),
    ],
    async run(stage) {
      const workshop = {
        settings,
        context,
        meter: new LossMeter(cost.multiplications, context.onProgress),
      };
      const { translator, charts } = await curation.run(workshop, stage);
      const own = await users.run(workshop, stage);
      workshop.meter.begin('Translating');
      const [translations] = await translate(translator, [meanOf(own.updates)], context);
      const scores = test && (await scoresOf(translator, own, test, context));
      const { scores: validation } = translator.validation;
      const scored = [
        ...(scores ? [[TESTED, scores] as const] : []),
        [VALIDATED, validation] as const,
      ];
      return {
        weights: await patched(sides.large, translations[use], context),
        charts: [
          ...scored.map(([where, each]) => scoreChart(each, where)),
          ...(await updateCharts(translator, own, translations, context)),
          ...charts,
        ],
        notes: [
          ...scored.map(([where, each]) => noteOnScores(where, each)),
          ...notesOn(translator, own),
        ],
        warnings: [...users.warnings, ...warningsOn(...scored[0], use)],
        figures: { scores, gapRecovered: scores && gapsRecovered(scores), validation },
        files: [
          translatorFile(translator),
          ...(given === undefined
            ? own.updates.map((x, user) => updateFile(sides.small, x, user))
            : []),
        ],
      };
    },
  };
};
