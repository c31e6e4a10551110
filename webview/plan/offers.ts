// Which methods a plan can use, and the parameters that come with them.
import { InputError } from '../../src/protocol/errors';
import type { MethodCatalog, MethodInfo, ParameterSpec } from '../../src/protocol/methods';
import { withAuto } from '../../src/protocol/methods';
import type { PlanEdit } from '../../src/protocol/plan';
import type { QuantizeStep } from '../../src/protocol/recipe';
import { AUTO } from '../../src/protocol/search';
import { host } from '../host';
import { needOfData, usableFirst, type Offer } from '../shared/offers';
import { useLoad } from '../shared/useQuery';

export interface PlanOffer extends Offer {
  /** Why it cannot be used on this model, if it cannot. */
  refusal?: string;
}

/** What a plain run of each method would be refused for. Nothing, where all of them would. */
async function refusalsOf(methods: MethodInfo[], { model, data }: QuantizeStep): Promise<string[]> {
  const refusals: string[] = [];
  for (const { id, needs } of methods) {
    try {
      if (id !== AUTO && (data || !needs.data))
        await host.request('checkStep', { step: { model, data, method: id } });
      refusals.push('');
    } catch (error) {
      refusals.push(error instanceof InputError ? error.problem : '');
    }
  }
  return refusals.some(
    (refusal, index) =>
      !refusal && methods[index].id !== AUTO && (data || !methods[index].needs.data),
  )
    ? refusals
    : [];
}

/** `ready` holds back the asking. */
export function useOffers(step: QuantizeStep, methods: MethodInfo[], ready: boolean): PlanOffer[] {
  const key = ready ? JSON.stringify([step.model, step.data]) : undefined;
  const refusals = useLoad(key, () => refusalsOf(methods, step)).value;
  const offers = methods.map((method, index): PlanOffer => {
    const refusal = refusals?.[index] || undefined;
    const obstacle =
      method.needs.data && !step.data ? needOfData(method) : refusal && 'not for this model';
    return { method, refusal, obstacle };
  });
  return usableFirst(offers);
}

/** The parameters of the plan's method and of those that its rules name. */
export function methodParameters(
  { method, layers = [] }: QuantizeStep,
  { automatic, quantizeMethods }: MethodCatalog,
): ParameterSpec[] {
  const used = new Set([method, ...layers.map((rule) => rule.method)]);
  const specs = withAuto(automatic, quantizeMethods).flatMap(({ id, parameters }) =>
    used.has(id) ? parameters : [],
  );
  return [...new Map(specs.map((spec) => [spec.name, spec])).values()];
}

/** A method that the edit takes out of use takes its parameters along, as they would be refused. */
export function withoutOrphans(
  step: QuantizeStep,
  edit: PlanEdit,
  catalog: MethodCatalog,
): PlanEdit {
  const after = { ...step, method: edit.method ?? step.method, layers: edit.layers ?? step.layers };
  const staying = new Set(
    [...methodParameters(after, catalog), ...catalog.layerOptions, ...catalog.quantizeOptions].map(
      ({ name }) => name,
    ),
  );
  const orphans = methodParameters(step, catalog)
    .filter(({ name }) => !staying.has(name) && step.parameters?.[name] !== undefined)
    .map(({ name }) => [name, null] as const);
  if (orphans.length === 0) return edit;
  return { ...edit, parameters: { ...edit.parameters, ...Object.fromEntries(orphans) } };
}
