// Diagnostics: what running a recipe would refuse or warn of, at the place in its text.
import { existsSync } from 'node:fs';
import { dirname, sep } from 'node:path';
import { isRecord } from '../../../checkpoint/files';
import { resolveReference, splitReference } from '../../../checkpoint/reference';
import { InputError } from '../../../protocol/errors';
import { formatCount, plural } from '../../../protocol/format';
import type { RecipeDiagnostic, RecipeReview } from '../../../protocol/language';
import type { MergeStep, Recipe } from '../../../protocol/recipe';
import { standInFor } from '../../auto/standIn';
import { checkOf, planMerge } from '../../merge/plan';
import { openModel } from '../../models';
import { valueAt, type RecipeDocument } from '../document';
import type { Path } from '../keys';
import { orderOfSteps } from '../order';
import { examineInFull, resolveBeside } from '../read';
import { namesModel } from './vocabulary';

interface Entry {
  path: Path;
  value: unknown;
}

function entriesOf(value: unknown, path: Path = []): Entry[] {
  const inner = Array.isArray(value)
    ? [...value.entries()]
    : isRecord(value)
      ? Object.entries(value)
      : [];
  return [{ path, value }, ...inner.flatMap(([key, item]) => entriesOf(item, [...path, key]))];
}

/** Finds what in the text the planner's errors and warnings speak of. */
class Locator {
  private readonly entries: Entry[];
  /** Each model that is named, with its absolute path. */
  readonly models: { path: Path; reference: string }[];

  constructor(
    private readonly document: RecipeDocument,
    contents: unknown,
    file: string,
  ) {
    this.entries = entriesOf(contents);
    const isKeyword = ({ path, value }: Entry): boolean =>
      /source$/.test(String(path.at(-1))) && (value === 'union' || value === 'base');
    this.models = this.entries
      .filter(
        (entry) => typeof entry.value === 'string' && namesModel(entry.path) && !isKeyword(entry),
      )
      .map(({ path, value }) => {
        const revision = valueAt(contents, path.with(-1, 'revision'));
        const name = String(value) + (typeof revision === 'string' ? `@${revision}` : '');
        return { path, reference: resolveReference(name, [dirname(file), process.cwd()]) };
      });
  }

  at(path: Path, severity: RecipeDiagnostic['severity'], message: string): RecipeDiagnostic {
    return { range: this.document.rangeOf({ path, part: 'value' }), severity, message };
  }

  private find(isIt: (entry: Entry) => boolean): Path | undefined {
    return this.entries.find(isIt)?.path;
  }

  private get method(): Path {
    return this.find(({ path }) => /method$/.test(String(path.at(-1)))) ?? [];
  }

  error({ subject, problem, advice, message }: InputError): RecipeDiagnostic {
    const isInside = (part?: string): boolean =>
      part !== undefined && `${subject}${sep}`.startsWith(part + sep);
    const model = this.models.findLast(
      ({ reference }) =>
        isInside(reference) || Object.values(splitReference(reference)).some(isInside),
    );
    if (model) return this.at(model.path, 'error', `${problem} ${advice}`);
    const [, parameter, slice] = /^(?:(?:Parameter|Token) "(.+?)"|Slice (\d+))/.exec(subject) ?? [];
    const places = this.entries.filter(({ path: keys }) =>
      slice
        ? keys.at(-2) === 'slices' && keys.at(-1) === Number(slice) - 1
        : keys.length > 0 && keys.at(-1) === (parameter ?? subject),
    );
    // Several models may set the parameter; the message quotes the value at fault.
    const quoted = problem.split(/\.?[\s",]+|\.$/);
    const place = places.find(({ value }) => quoted.includes(String(value))) ?? places.at(0);
    return this.at(place?.path ?? this.method, 'error', message);
  }

  warning(message: string): RecipeDiagnostic {
    const filter = this.find(
      ({ path, value }) =>
        path.at(-1) === 'filter' && message.includes(`filter "${String(value)}"`),
    );
    return this.at(filter ?? this.method, 'warning', message);
  }
}

async function failureOf(work: () => Promise<unknown>): Promise<InputError | undefined> {
  try {
    await work();
    return undefined;
  } catch (error) {
    if (error instanceof InputError) return error;
    throw error;
  }
}

async function reviewMerge(step: MergeStep, locator: Locator): Promise<RecipeReview> {
  const plan = await planMerge(step);
  const { experts, mergedWeights, warnings } = checkOf(plan);
  const layers = step.slices?.reduce(
    (
      total,
      {
        sources: [
          {
            layer_range: [first, end],
          },
        ],
      },
    ) => total + end - first,
    0,
  );
  return {
    diagnostics: warnings.map((warning) => locator.warning(warning)),
    summary: [
      `${plan.method.title} of ${plural(experts.length, 'expert')}`,
      layers && plural(layers, 'layer'),
      `${formatCount(mergedWeights)} weights`,
    ]
      .filter(Boolean)
      .join(' · '),
  };
}

/** Reads headers and a few samples. Data sets are left to the run, since opening them takes longer. */
async function reviewModels(recipe: Recipe, locator: Locator): Promise<RecipeReview> {
  let review: RecipeReview = { diagnostics: [] };
  const failure = await failureOf(async () => {
    const {
      writing: [first],
      model,
    } = orderOfSteps(recipe);
    if (first.kind === 'merge')
      review = await reviewMerge(standInFor('merge', first.step), locator);
    else if (model !== undefined) await openModel(model);
  });
  if (!failure) return review;
  // The planner stops at the first model that is not there, and a recipe from elsewhere lacks them all.
  const missing: RecipeDiagnostic[] = [];
  for (const { path, reference } of locator.models) {
    const absent = Object.values(splitReference(reference)).find(
      (part) => part && !existsSync(part),
    );
    const error = absent ? await failureOf(() => openModel(absent)) : undefined;
    if (error) missing.push(locator.at(path, 'error', `${error.problem} ${error.advice}`));
  }
  return { diagnostics: missing.length > 0 ? missing : [locator.error(failure)] };
}

/** `file` is where the text is or will be saved. Without `withModels`, no other file is touched. */
export async function reviewRecipe(
  text: string,
  file: string,
  withModels: boolean,
): Promise<RecipeReview> {
  const { document, source, recipe, problems } = examineInFull(text);
  if (problems.length === 0 && recipe && source && withModels)
    return reviewModels(resolveBeside(recipe, file), new Locator(document, source.contents, file));
  return {
    diagnostics: problems.map(({ range = [0, 0], problem, advice, correction }) => ({
      range,
      severity: 'error',
      message: `${problem} ${advice}`,
      correction,
    })),
  };
}
