// The layers that get adapters.
import { segmentsOf } from '../../../../graph/cutting';
import { InputError } from '../../../../protocol/errors';
import { parameterError } from '../../../parameters';
import { layersOf, sharedLayers, type Layer } from '../layers';
import { type Lesson } from '../lesson';
import type { OsrmParameters } from './learn';

const QUERY_OR_VALUE = /(^|\.)(query|value|[qv]_(proj|lin)|c_attn|qkv|query_key_value)$/;

/** Each with its place in every expert's graph. */
export function targetsOf(lesson: Lesson, { modules, rank }: OsrmParameters): Layer[][] {
  const [model] = lesson.experts;
  const linear = sharedLayers(lesson).filter(([{ isConvolution }]) => !isConvolution);
  const named = modules?.split(',').flatMap((ending) => {
    const found = linear.filter(([{ module }]) => `.${module}`.endsWith(`.${ending.trim()}`));
    if (found.length > 0) return found;
    throw parameterError(
      'modules',
      `"${ending}" is no merged linear layer.`,
      'Name one such as q_proj.',
    );
  });
  const inAttention = segmentsOf(model.graph).flatMap((x) => (x.attends ? x.weights : []));
  const head = model.task === 'features' ? undefined : layersOf(model).at(-1)?.name;
  const targets = [
    linear.filter((places) => named?.includes(places)),
    linear.filter(([{ module }]) => QUERY_OR_VALUE.test(module)),
    linear.filter(([{ name }]) => inAttention.includes(name)),
    linear.filter(([{ name }]) => name !== head),
  ].find(({ length }) => length > 0);
  if (!targets)
    throw new InputError(
      model.path,
      'It has no hidden linear layer, and OSRM adapts only those.',
      'For a convolutional network, use tak or regmean.',
    );
  const [narrow] = targets.find(([{ inputs }]) => inputs < rank) ?? [];
  if (!narrow) return targets;
  throw parameterError('rank', `${narrow.module} has only ${narrow.inputs} inputs.`, 'Lower it.');
}
