// The command that runs a recipe: whole, in parts, or on Slurm.
import type { Context } from '../compute/context';
import type { Share } from '../jobs/writing';
import { InputError } from '../protocol/errors';
import { formatDuration, plural } from '../protocol/format';
import { execute, outputOf, type CommonOptions, type Output } from './commands';

export interface RunOptions extends CommonOptions {
  out: string;
  outShardSize?: number;
  part?: Share;
  join?: number;
  slurm?: boolean;
  parts?: number;
}

export async function run(
  [file, ...sbatchOptions]: string[],
  options: RunOptions,
  context: Context,
): Promise<Output> {
  const {
    out,
    force = false,
    outShardSize: shardSize,
    part,
    join,
    slurm,
    parts,
    threads,
  } = options;
  if (!slurm && (sbatchOptions.length > 0 || parts !== undefined))
    throw new InputError(
      sbatchOptions.at(0) ?? '--parts',
      'The command takes one recipe, and this only with --slurm.',
      'Leave it out, or add --slurm.',
    );
  const overrides = { ...options.set, ...(shardSize && { shard_size: shardSize }) };
  const given = (await import('../jobs/recipe/read')).readRecipe(file, Object.keys(overrides));
  (await import('../jobs/recipe/override')).overrideParameters(given, overrides);
  const recipe = { ...given, seed: options.seed ?? given.seed };
  const request = { recipe, out, force, recipeFile: file };

  if (join !== undefined)
    return outputOf(
      await (await import('../jobs/cluster/parts')).joinParts(request, join, context),
    );
  if (part) {
    const report = await (await import('../jobs/cluster/parts')).runPart(request, part, context);
    const when = report.repeated
      ? 'was finished already'
      : `took ${formatDuration(report.seconds)}`;
    return {
      json: report,
      text: () =>
        `Part ${report.part} of ${report.parts} ${when}. Once all are, run this with --join ${report.parts}.`,
    };
  }
  if (!slurm) return execute(recipe, options, context, file);
  const report = await (
    await import('../jobs/cluster/slurm')
  ).submit(
    {
      ...request,
      parts,
      sbatchOptions,
      command: [process.execPath, __filename],
      options: threads ? ['--threads', String(threads)] : [],
    },
    context,
  );
  return {
    json: report,
    text: () =>
      `Submitted ${plural(report.parts, 'part')} as job ${report.arrayJob}. Job ${report.joinJob} then checks them and writes ${report.output}.`,
  };
}
