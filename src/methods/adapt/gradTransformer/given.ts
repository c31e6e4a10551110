// Fine-tunes of the small model that users bring, read as updates from the shared start.
import { createHash } from 'node:crypto';
import { basename, join } from 'node:path';
import { isFile } from '../../../checkpoint/files';
import { openPart, PARTS_FOLDER } from '../../../checkpoint/parts';
import { namesIn } from '../../../data/images/files';
import { bytesOf } from '../../../graph/elementTypes';
import { floatsOf } from '../../../graph/weights';
import { InputError } from '../../../protocol/errors';
import { formatList } from '../../../protocol/format';
import { entriesOf, type Deliverable } from '../../learning';
import type { Assignment } from '../../rework';
import { weightsOf, type Trainee } from '../../training/trainee';
import { cosine } from './controls';
import { cut, plus } from './packing';
import type { Side } from './side';
import { isFolder } from './tasks';

const [KIND, ENDING] = ['update', '.update.safetensors'];
const OF_ONE_MODEL = /^((adapter_)?config\.json|model\.(onnx|safetensors(\.index\.json)?))$/;
const FROM_THE_START = 'Give the data in place of fine_tunes, so that the fine-tune is made here.';

/** An A that began elsewhere has a cosine with A_0 of about 1 over the root of its size. This many times that is no chance. */
const BEYOND_CHANCE = 4;

function originOf({ hash, packing, start }: Side): Record<string, string> {
  const digest = createHash('sha256').update(JSON.stringify(packing));
  return { base: hash, start: digest.update(bytesOf({ data: start })).digest('hex') };
}

export function updateFile(side: Side, update: Float32Array, user: number): Deliverable {
  const contents = { facts: originOf(side), entries: entriesOf(new Map([[KIND, update]])) };
  return { file: `user-${user + 1}${ENDING}`, kind: KIND, contents };
}

async function readUpdateFile(path: string, side: Side): Promise<Float32Array> {
  const part = await openPart(path, KIND);
  const unlike = Object.entries(originOf(side)).find(([key, value]) => part.facts[key] !== value);
  if (!unlike) return part.floats(KIND, [side.packing.length]);
  throw new InputError(
    path,
    unlike[0] === 'base'
      ? `It is an update of another model than ${side.trainee.path}.`
      : "It began from another start than the translator's, or has other layers or another rank.",
    FROM_THE_START,
  );
}

/** The factors themselves are needed: many pairs of them have the same product. */
function factorsOf({ model, path }: Trainee, { packing }: Side): Float32Array {
  const trained = new Float32Array(packing.length);
  for (const { layer, transposed, tensors } of packing.slots) {
    const derived = model.checkpoint.byName.get(layer)?.source().derived;
    const change = derived?.kind === 'adapted' ? derived.change : undefined;
    const [rank] = tensors[0].shape;
    if (
      change?.rank !== rank ||
      change.lengths ||
      Math.abs(change.scale / (packing.scale ?? 0) - 1) > 1e-6
    )
      throw new InputError(
        path,
        `It has no plain LoRA factors of rank ${rank} and alpha ${rank * (packing.scale ?? 0)} for "${layer}".`,
        `${FROM_THE_START} A whole checkpoint needs a translator with update=difference.`,
      );
    const factors = transposed ? [change.left, change.right] : [change.right, change.left];
    factors.forEach(({ source }, at) => cut(trained, tensors[at]).set(floatsOf(source)));
  }
  return trained;
}

function checkStart(trained: Float32Array, { packing, start }: Side, path: string): void {
  const [ours, theirs] = [start, trained].map((vector) =>
    Float32Array.from(packing.slots.flatMap(({ tensors }) => [...cut(vector, tensors[0])])),
  );
  if (cosine(ours, theirs) < Math.min(0.9, BEYOND_CHANCE / Math.sqrt(ours.length)))
    throw new InputError(
      path,
      "Its A factors did not begin at the translator's, so the same change would read as another.",
      `Start it from the tensor small.start of the translator's file. Or: ${FROM_THE_START}`,
    );
}

async function readModel(
  path: string,
  side: Side,
  assignment: Assignment,
  warnings: string[],
): Promise<Float32Array> {
  const { packing, base, start, trainee } = side;
  const isAdapter = isFile(join(path, 'adapter_config.json'));
  const tuned = await assignment.openModel(isAdapter ? `${trainee.path}+${path}` : path);
  const weights = weightsOf(tuned);
  warnings.push(...tuned.model.checkpoint.warnings);
  if ([...base].some(([name, { length }]) => weights.get(name)?.length !== length))
    throw new InputError(
      path,
      `It does not have the weights of ${trainee.path}.`,
      'Name a fine-tune of the small model.',
    );
  const trained = packing.scale === undefined ? start.slice() : factorsOf(tuned, side);
  if (packing.scale !== undefined) checkStart(trained, side, path);
  else for (const x of packing.slots) cut(trained, x.tensors[0]).set(weights.get(x.layer) ?? []);
  const others = [...base].filter(
    ([name, values]) =>
      !packing.slots.some(({ layer }) => layer === name) &&
      weights.get(name)?.some((value, at) => value !== values[at]),
  );
  if (others.length > 0)
    warnings.push(
      `${path} also changes ${formatList(others.map(([name]) => name))}, which the translator does not read.`,
    );
  return plus(trained, start, -1);
}

function entriesIn(folder: string): string[] {
  return isFolder(folder) ? namesIn(folder).map((name) => join(folder, name)) : [];
}

/** An earlier run's output stands for its update files, and a folder that is no model for all within it. */
function pathsIn(given: string): string[] {
  const entries = entriesIn(given);
  const own = entriesIn(basename(given) === PARTS_FOLDER ? given : join(given, PARTS_FOLDER));
  const updates = own.filter((path) => path.endsWith(ENDING));
  if (updates.length > 0) return updates;
  const isOne = entries.length === 0 || entries.some((path) => OF_ONE_MODEL.test(basename(path)));
  return isOne ? [given] : entries.flatMap(pathsIn);
}

export async function readFineTunes(
  given: string,
  side: Side,
  assignment: Assignment,
): Promise<{ updates: Float32Array[]; warnings: string[] }> {
  const [updates, warnings]: [Float32Array[], string[]] = [[], []];
  for (const path of pathsIn(given)) {
    const update = path.endsWith(ENDING)
      ? await readUpdateFile(path, side)
      : await readModel(path, side, assignment, warnings);
    if (!update.every(Number.isFinite))
      throw new InputError(path, 'It holds NaN or infinite weights.', 'Fine-tune it again.');
    if (!update.some(Boolean))
      throw new InputError(
        path,
        'It changes none of the layers that are translated.',
        FROM_THE_START,
      );
    updates.push(update);
  }
  return { updates, warnings };
}
