// The contents of the form that prunes, distills or adapts, and the step that they stand for.
import type { MethodInfo, ParameterSpec, ParameterValues } from '../../src/protocol/methods';
import type { ReworkStep } from '../../src/protocol/recipe';
import { needOfData, usableFirst, type Offer } from '../shared/offers';

export interface Form extends Omit<ReworkStep, 'model' | 'method' | 'parameters'> {
  model: string;
  /** Unset until the user chooses: the recommendation follows what they have. */
  method?: string;
  /** By method, since one name may mean different things to two of them. */
  values: Record<string, ParameterValues | undefined>;
}

export function offersFor({ data }: Form, methods: MethodInfo[]): Offer[] {
  return usableFirst(
    methods.map((method) => ({
      method,
      obstacle: method.needs.data && data === undefined ? needOfData(method) : undefined,
    })),
  );
}

const OF_A_COPY = ['width', 'multiple'];
const OF_CHANNELS = ['compute', 'multiple'];

/** Without those that the rest of the form leaves no part to play. */
export function relevant(
  specs: ParameterSpec[],
  { id }: MethodInfo,
  { student }: Form,
  values: ParameterValues,
): ParameterSpec[] {
  const pattern = values.pattern ?? specs.find(({ name }) => name === 'pattern')?.default;
  const idle = [
    ...(student === undefined ? [] : OF_A_COPY),
    ...(pattern === undefined || pattern === 'channels' ? [] : OF_CHANNELS),
    ...(pattern === '2:4' ? ['sparsity', 'scope'] : []),
    ...(pattern === 'channels' && values.compute !== undefined ? ['sparsity'] : []),
  ];
  const isVae = values.task === 'vae' || id === 'vaem';
  return specs.filter(({ name }) => !idle.includes(name) && (isVae || !name.startsWith('vae_')));
}

export function stepOf(form: Form, { id }: MethodInfo, specs: ParameterSpec[]): ReworkStep {
  const { model, student, data, test_data: testData, layers } = form;
  const entries = Object.entries(form.values[id] ?? {}).filter(([key]) =>
    specs.some(({ name }) => name === key),
  );
  return {
    model,
    student,
    method: id,
    data,
    test_data: testData,
    parameters: entries.length > 0 ? Object.fromEntries(entries) : undefined,
    layers: layers?.length ? layers : undefined,
  };
}
