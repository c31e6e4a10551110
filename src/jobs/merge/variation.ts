// What a report says of the parameters that differ from tensor to tensor.
import { groupBy, placeOf } from '../../analysis/modules';
import type { ResolvedParameters } from '../../methods/parameters';
import type { CurveChart } from '../../protocol/charts';
import type { VaryingParameters } from '../../protocol/methods';
import { layerPlaces } from './layers';
import { membersOf, type MergedTensor } from './lineup';
import type { MergePlan } from './plan';

const MOST_CURVES = 12;

type ByTensor = Map<MergedTensor, ResolvedParameters>;

/** A list gets a place for every expert, which is null where a slice leaves that one out. */
function forAllExperts(
  tensor: MergedTensor,
  value: ResolvedParameters[string] | undefined,
): VaryingParameters[string] {
  if (!Array.isArray(value)) return value ?? null;
  const members = membersOf(tensor);
  return tensor.experts.map((_, expert) => value[members.indexOf(expert)] ?? null);
}

function varyingNames(byTensor: ByTensor): string[] {
  const names = new Set([...new Set(byTensor.values())].flatMap(Object.keys));
  return [...names].filter((name) => {
    const values = [...byTensor].map(([tensor, parameters]) =>
      JSON.stringify(forAllExperts(tensor, parameters[name])),
    );
    return new Set(values).size > 1;
  });
}

export function withoutVarying(fixed: ResolvedParameters, byTensor: ByTensor): ResolvedParameters {
  const varying = varyingNames(byTensor);
  const [first] = byTensor.values();
  return Object.fromEntries(
    Object.entries({ ...fixed, ...first }).filter(([name]) => !varying.includes(name)),
  );
}

/** For each merged tensor, in order. */
export function varyingValues({ lineup, byTensor }: MergePlan): (VaryingParameters | undefined)[] {
  const names = byTensor ? varyingNames(byTensor) : [];
  return lineup.merged.map((tensor) => {
    const parameters = names.length > 0 ? byTensor?.get(tensor) : undefined;
    return (
      parameters &&
      Object.fromEntries(names.map((name) => [name, forAllExperts(tensor, parameters[name])]))
    );
  });
}

/** The fewest leading parts of their names that tell these kinds of module from the others. */
function describeKinds(kinds: string[], all: string[]): string {
  const labels = kinds.map((kind) => {
    const prefixes = kind.split('.').map((_, last, parts) => parts.slice(0, last + 1).join('.'));
    const isTelling = (prefix: string): boolean =>
      all.every((other) => !`${other}.`.startsWith(`${prefix}.`) || kinds.includes(other));
    return prefixes.find(isTelling) ?? kind;
  });
  return [...new Set(labels)].join(', ');
}

/** A chart for each parameter, with a curve for each expert and for each filter that makes a difference. */
export function parameterCharts(
  { lineup }: MergePlan,
  varying: (VaryingParameters | undefined)[],
): CurveChart[] {
  const places = layerPlaces(lineup.template.tensors);
  const stacks = new Set([...places.values()].map(({ stack }) => stack));
  const layered = lineup.merged.flatMap(({ target }, index) => {
    const [place, values] = [places.get(target), varying[index]];
    if (!place || !values) return [];
    return [
      {
        layer: place.index,
        kind: (stacks.size > 1 ? place.stack : '') + placeOf(target).kind,
        values,
      },
    ];
  });
  const byKind = groupBy(layered, ({ kind }) => kind);

  function curves(name: string, expert?: number): CurveChart['series'] {
    const lines = [...byKind].map(([kind, tensors]) => {
      const points = tensors.flatMap(({ layer, values: { [name]: given } }): [number, number][] => {
        const value = Array.isArray(given) ? given[expert ?? 0] : given;
        return value === null || typeof value === 'string' ? [] : [[layer, Number(value)]];
      });
      return { kind, points: [...new Map(points.toReversed())].reverse() };
    });
    const alike = [...groupBy(lines, ({ points }) => points.join()).values()];
    return alike.map((group) => ({
      label:
        [
          expert !== undefined && lineup.experts[expert].name,
          alike.length > 1 &&
            describeKinds(
              group.map(({ kind }) => kind),
              [...byKind.keys()],
            ),
        ]
          .filter(Boolean)
          .join(': ') || name,
      points: group[0].points,
    }));
  }

  return Object.entries(layered.at(0)?.values ?? {}).flatMap(([name, sample]): CurveChart[] => {
    const all = Array.isArray(sample)
      ? sample.flatMap((_, expert) => curves(name, expert))
      : curves(name);
    const series = all.filter(({ points }) => points.length > 0);
    if (new Set(series.flatMap(({ points }) => points.map(([, value]) => value))).size < 2)
      return [];
    return [
      {
        kind: 'curve',
        title: `${name} by layer`,
        caption:
          series.length > MOST_CURVES
            ? `The first ${MOST_CURVES} of ${series.length} curves.`
            : undefined,
        x: { label: 'Layer', format: 'number' },
        y: { label: name, format: 'number' },
        series: series.slice(0, MOST_CURVES),
      },
    ];
  });
}
