// The translator's file, which fits one pair of bases.
import { join } from 'node:path';
import { isFile, isRecord } from '../../../checkpoint/files';
import { openPart, PARTS_FOLDER, type Part } from '../../../checkpoint/parts';
import { elementCount } from '../../../compute/dtypes';
import { allOf } from '../../../compute/numbers';
import { InputError } from '../../../protocol/errors';
import type { ParameterValues } from '../../../protocol/methods';
import { entriesOf, type Deliverable } from '../../learning';
import { resolveParameters } from '../../parameters';
import type { Trainee } from '../../training/trainee';
import { CONTROLS, type Validation } from './controls';
import { networkOf } from './network';
import { both, type Pair, type Size } from './packing';
import { SETTINGS, type Settings } from './settings';
import { hashOf, sideOf, type Side } from './side';
import type { Translator } from './translator';

const [FILE, KIND] = ['translator.safetensors', 'translator'];

export type Validated = Translator & { validation: Validation };

export function translatorFile(translator: Validated): Deliverable {
  const { settings, sides, scalings, weights, shadows, tasks, validation } = translator;
  const facts = {
    settings: Object.fromEntries(
      SETTINGS.map(({ name }) => [name, settings[name as keyof Settings]]),
    ),
    hashes: both((size) => sides[size].hash),
    packings: both((size) => sides[size].packing),
    tasks,
    shadowTasks: shadows.map(({ task }) => task),
    scores: validation.scores,
  };
  const vectorsOf = (size: Size): Map<string, Float32Array> =>
    new Map([
      ['start', sides[size].start],
      ...(Object.entries(scalings[size]) as [string, Float32Array][]),
      ...shadows.map((shadow, at) => [`shadow.${at}`, shadow[size]] as const),
    ]);
  const entries = [
    ...entriesOf(weights, 'transformer.'),
    ...entriesOf(vectorsOf('small'), 'small.'),
    ...entriesOf(vectorsOf('large'), 'large.'),
    ...entriesOf(new Map(Object.entries(validation.cosines)), 'cosines.'),
  ];
  return { file: FILE, kind: KIND, contents: { facts, entries } };
}

function damaged({ path }: Part): InputError {
  return new InputError(path, 'Its record of how it was made is damaged.', 'Make it again.');
}

function settingsIn(part: Part): Settings {
  const { settings: given } = part.facts;
  if (!isRecord(given) || SETTINGS.some(({ name }) => name !== 'modules' && !(name in given)))
    throw damaged(part);
  try {
    const settings = resolveParameters(
      KIND,
      SETTINGS,
      given as ParameterValues,
    ) as unknown as Settings;
    if (settings.width % settings.heads === 0 && settings.depth < part.tensors.size)
      return settings;
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
  }
  throw damaged(part);
}

function historyIn(part: Part): {
  tasks: string[];
  shadowTasks: number[];
  scores: Validation['scores'];
} {
  const { tasks, shadowTasks, scores } = part.facts;
  const isScore = ([name, value]: [string, unknown]): boolean =>
    name in CONTROLS && Number.isFinite(value);
  if (
    !Array.isArray(tasks) ||
    !Array.isArray(shadowTasks) ||
    shadowTasks.length < 2 ||
    !shadowTasks.every((task) => allOf(tasks.length).includes(task as number)) ||
    !isRecord(scores) ||
    !Object.entries(scores).every(isScore)
  )
    throw damaged(part);
  return { tasks: tasks.map(String), shadowTasks: shadowTasks as number[], scores };
}

async function sideIn(part: Part, size: Size, trainee: Trainee): Promise<Side> {
  const { hashes, packings } = part.facts;
  if (!isRecord(hashes) || !isRecord(packings)) throw damaged(part);
  const refusal = (what: string): InputError =>
    new InputError(
      part.path,
      `It was made for another ${size} model than ${trainee.path}: their ${what} differ.`,
      'Use the two bases that it was trained for, or train another with public_data.',
    );
  if (hashes[size] !== (await hashOf(trainee))) throw refusal('weights');
  const side = await sideOf(trainee, settingsIn(part));
  if (JSON.stringify(packings[size]) !== JSON.stringify(side.packing)) throw refusal('layers');
  return { ...side, start: part.floats(`${size}.start`, [side.packing.length]) };
}

/** `given` is the file, or a folder or an output that has it. */
export async function openTranslator(given: string, trainees: Pair<Trainee>): Promise<Validated> {
  const path = [given, join(given, FILE), join(given, PARTS_FOLDER, FILE)].find(isFile);
  if (path === undefined)
    throw new InputError(given, `It has no ${FILE}.`, 'Name the output folder of an earlier run.');
  const part = await openPart(path, KIND);
  const [settings, { tasks, shadowTasks, scores }] = [settingsIn(part), historyIn(part)];
  const sides = {
    small: await sideIn(part, 'small', trainees.small),
    large: await sideIn(part, 'large', trainees.large),
  };
  const packings = both((size) => sides[size].packing);
  const vector = (size: Size, name: string): Float32Array =>
    part.floats(`${size}.${name}`, [packings[size].length]);
  const perBlock = (size: Size, name: string): Float32Array =>
    part.floats(name, [packings[size].blocks.length]);
  const shapes = [...networkOf(packings, settings).weights];
  const cosines = {
    transformer: perBlock('large', 'cosines.transformer'),
    ridge: perBlock('large', 'cosines.ridge'),
  };
  return {
    settings,
    sides,
    tasks,
    scalings: both((x) => ({ mean: vector(x, 'mean'), spreads: perBlock(x, `${x}.spreads`) })),
    weights: new Map(
      shapes.map(([name, shape]) => [
        name,
        part.floats(`transformer.${name}`, [elementCount(shape)]),
      ]),
    ),
    shadows: shadowTasks.map((task, at) => ({ task, ...both((x) => vector(x, `shadow.${at}`)) })),
    validation: { scores, cosines },
  };
}
