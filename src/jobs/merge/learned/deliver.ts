// Writes what a learned merge leaves beside its model.
import { join } from 'node:path';
import type { Context } from '../../../compute/context';
import type { Learned, Lesson, NamedAdapter } from '../../../methods/merge/learned/lesson';
import { writeParts } from '../../learning/parts';
import { pairUp } from '../../lora/changes';
import { AdapterWriter } from '../../lora/output';
import type { ExtractionPlan } from '../../lora/plan';
import { moduleOf } from '../../lora/roles';
import type { MergePlan } from '../plan';

/** In PEFT's layout, with the expert's own head as a module to save. */
async function writeAdapter(
  path: string,
  { lineup }: MergePlan,
  { experts }: Lesson,
  { expert, layers, alpha }: NamedAdapter,
  scratch: string,
  context: Context,
): Promise<void> {
  const { checkpoint, head } = lineup.experts[expert];
  const base = lineup.inputs.base ?? checkpoint;
  const { pairs } = pairUp(checkpoint, base, 'current');
  const whole = pairs.filter(({ tuned }) => head.some(({ tensor }) => tensor === tuned));
  const adapted = [...layers].flatMap(([name, factors]) => {
    const pair = pairs.find(({ tuned }) => tuned === experts[expert].tensors.get(name));
    return pair
      ? { factors, matrix: { ...pair, base: pair.tuned, squared: 0, ofEmbedding: false } }
      : [];
  });
  const plan: ExtractionPlan = {
    factored: adapted.map(({ matrix }) => matrix),
    whole,
    savedModules: [...new Set(whole.map(({ name }) => moduleOf(name)))],
    leftOut: [],
    unchanged: 0,
  };
  const writer = new AdapterWriter(checkpoint, base, plan, scratch, alpha);
  for (const { matrix, factors } of adapted) writer.add(matrix, factors);
  await writer.write(path, context);
}

export async function deliver(
  folder: string,
  plan: MergePlan,
  lesson: Lesson,
  { files = [], adapters = [] }: Learned,
  scratch: string,
  context: Context,
): Promise<void> {
  writeParts(folder, files);
  for (const [index, adapter] of adapters.entries()) {
    const path = join(folder, adapter.folder, lesson.experts[adapter.expert].name);
    await writeAdapter(path, plan, lesson, adapter, join(scratch, `adapter ${index}`), context);
  }
}
