// What holds for the whole model: its data, its method and their parameters.
import type { VNode } from 'preact';
import type { MethodCatalog, ParameterSpec } from '../../src/protocol/methods';
import type { QuantizePreview } from '../../src/protocol/quantize';
import type { QuantizeStep } from '../../src/protocol/recipe';
import { AUTO } from '../../src/protocol/search';
import { MethodChoice } from '../shared/MethodChoice';
import { choicesOf } from '../shared/offers';
import { ParameterField } from '../shared/ParameterField';
import { PathField } from '../shared/PathField';
import { typedValue } from '../shared/values';
import { methodParameters, type PlanOffer } from './offers';
import type { Editing } from './usePlan';

const IN_VIEW = ['format', 'bits', 'granularity', 'sparsity'];

export type DataKey = 'data' | 'test_data';

interface Props extends Editing {
  step: QuantizeStep;
  catalog: MethodCatalog;
  offers: PlanOffer[];
  preview?: QuantizePreview;
  onPickData(key: DataKey): void;
}

/** The value that all layers have instead of the plan's, where the method or the format insists on one. */
function overruledBy({ layers, parameters }: QuantizePreview, name: string): string | undefined {
  const applied = new Set(
    layers.flatMap(({ settings }) =>
      Object.entries(settings ?? {}).flatMap(([key, value]) => (key === name ? String(value) : [])),
    ),
  );
  return applied.size === 1 && !applied.has(String(parameters[name])) ? [...applied][0] : undefined;
}

export function PlanForm({
  step,
  catalog,
  offers,
  preview,
  edit,
  tryOut,
  onPickData,
}: Props): VNode {
  const method = offers.find((each) => each.method.id === step.method)?.method;
  const all = [
    ...methodParameters(step, catalog),
    ...catalog.layerOptions,
    ...catalog.quantizeOptions,
  ];
  const specs = all.filter(
    ({ name }, index) => all.findIndex((each) => each.name === name) === index,
  );
  const valueOf = ({ name, default: usual }: ParameterSpec): ParameterSpec['default'] =>
    step.parameters?.[name] ?? preview?.parameters[name] ?? usual;
  const grouped = specs.some((spec) => spec.name === 'granularity' && valueOf(spec) === 'group');
  const inView = [
    ...specs.flatMap(({ name, prominent }) => (prominent ? name : [])),
    // Setting the bits would take the choice of a size away from a search.
    ...(step.method === AUTO ? [] : IN_VIEW),
    ...(grouped ? ['group_size'] : []),
    ...(method?.learns ? ['activation_bits'] : []),
  ];

  function field(declared: ParameterSpec): VNode {
    const { name } = declared;
    const isFormat = name === 'format';
    // Until a format is chosen, the field shows the one that follows from the plan.
    const usual = isFormat && !step.parameters?.format ? preview?.format : declared.default;
    // A slider has no place for "not set", unless that is the same as 0.
    const slider = usual === undefined && declared.min !== 0 ? undefined : declared.slider;
    const ruled = step.layers?.some((rule) => name in rule);
    const applied = preview && !ruled && overruledBy(preview, name);
    const help = applied ? `The method or the format sets it to "${applied}".` : declared.help;
    const spec = { ...declared, default: usual, slider, help };
    return (
      <ParameterField
        key={name}
        spec={spec}
        value={valueOf(spec)}
        unavailable={
          isFormat && preview
            ? spec.choices?.filter((choice) => !preview.formats.some((each) => each === choice))
            : undefined
        }
        onChange={(next) => edit({ parameters: { [name]: typedValue(next) } })}
        onDrag={(next) => tryOut({ parameters: { [name]: next } })}
      />
    );
  }

  const dataField = (key: DataKey, label: string): VNode => (
    <PathField
      label={label}
      path={step[key]}
      onPick={() => onPickData(key)}
      onRemove={() => edit({ [key]: null })}
    />
  );

  const unknown = method ? [] : [{ value: step.method, label: step.method, disabled: true }];
  return (
    <>
      <section class="field">
        <h2>Data</h2>
        {dataField('data', 'data')}
      </section>
      <section class="field">
        <h2>Method</h2>
        <MethodChoice
          method={method}
          value={step.method}
          choices={[...unknown, ...choicesOf(offers, false)]}
          onChange={(id) => id !== step.method && edit({ method: id })}
        />
        {inView.flatMap((name) => specs.filter((spec) => spec.name === name)).map(field)}
        <details>
          <summary>More options</summary>
          {specs.filter(({ name }) => !inView.includes(name)).map(field)}
          <div class="parameter">
            {dataField('test_data', 'test data')}
            <p class="muted">Without it, accuracy is measured on half of the data.</p>
          </div>
        </details>
        {offers.some(({ refusal }) => refusal) && (
          <details>
            <summary>Methods that do not apply</summary>
            {offers.map(
              ({ method: { id, title }, refusal }) =>
                refusal && (
                  <p key={id} class="parameter muted">
                    {title}: {refusal}
                  </p>
                ),
            )}
          </details>
        )}
      </section>
    </>
  );
}
