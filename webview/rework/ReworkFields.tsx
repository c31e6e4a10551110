// The models, the data, the method and its parameters.
import type { VNode } from 'preact';
import type { ReworkDraft } from '../../src/protocol/api';
import type { MethodInfo } from '../../src/protocol/methods';
import { type ParameterSpec, type ParameterValue } from '../../src/protocol/methods';
import { type ReworkPreview } from '../../src/protocol/rework';
import { host } from '../host';
import { MethodChoice } from '../shared/MethodChoice';
import { ModelChoice } from '../shared/ModelChoice';
import { choicesOf, type Offer } from '../shared/offers';
import { ParameterField } from '../shared/ParameterField';
import { PathField } from '../shared/PathField';
import { isUpFront, withValue } from '../shared/values';
import { type Form } from './form';

interface Props {
  kind: ReworkDraft['kind'];
  form: Form;
  offers: Offer[];
  method: MethodInfo;
  specs: ParameterSpec[];
  /** What the method will use where the form sets nothing. */
  resolved?: ReworkPreview['parameters'];
  change(changes: Partial<Form>): void;
  onError(error: unknown): void;
}

export function ReworkFields(props: Props): VNode {
  const { kind, form, offers, method, specs, resolved, change, onError } = props;
  const values = form.values[method.id] ?? {};
  const role = kind === 'distill' ? 'Teacher' : 'Model';
  const pick =
    (what: NonNullable<ParameterSpec['path']>, title: string, use: (path: string) => void) =>
    (): void => {
      const asked =
        what === 'data'
          ? host.request('pickData', { model: form.model })
          : host.request(what === 'model' ? 'pickModel' : 'pickFile', { title });
      asked.then((path) => path !== null && use(path), onError);
    };
  const dataField = (key: 'data' | 'test_data', label: string): VNode => (
    <PathField
      label={label}
      path={form[key]}
      onPick={pick('data', label, (path) => change({ [key]: path }))}
      onRemove={() => change({ [key]: undefined })}
    />
  );
  function field(spec: ParameterSpec): VNode {
    const { name, path, help } = spec;
    const set = (value: ParameterValue): void =>
      change({ values: { ...form.values, [method.id]: withValue(values, name, value) } });
    if (!path)
      return (
        <ParameterField
          key={name}
          spec={spec}
          value={values[name] ?? spec.default ?? resolved?.[name]}
          onChange={set}
        />
      );
    return (
      <div key={name} class="parameter">
        <PathField
          label={name}
          path={name in values ? String(values[name]) : undefined}
          onPick={pick(path, help, set)}
          onRemove={() => set('')}
        />
        <p class="muted">{help}</p>
      </div>
    );
  }

  return (
    <div class="form">
      <ModelChoice
        title={role}
        role={role.toLowerCase()}
        path={form.model}
        onPick={pick('model', `The ${role.toLowerCase()}`, (model) =>
          change({ model, layers: undefined }),
        )}
      />
      {kind === 'distill' && (
        <ModelChoice
          title="Student"
          role="student"
          path={form.student}
          hint={form.student === undefined && 'Without one, it is a narrowed copy of the teacher.'}
          onPick={pick('model', 'The student', (student) => change({ student }))}
          onRemove={() => change({ student: undefined })}
        />
      )}
      <section class="field">
        <h2>Data</h2>
        {dataField('data', 'data')}
      </section>
      <section class="field">
        <h2>Method</h2>
        <MethodChoice
          method={method}
          value={method.id}
          choices={choicesOf(offers)}
          onChange={(id) => change({ method: id })}
        />
        {specs.filter(isUpFront).map(field)}
        <details>
          <summary>More options</summary>
          {specs.filter((spec) => !isUpFront(spec)).map(field)}
          <div class="parameter">
            {dataField('test_data', 'test data')}
            <p class="muted">
              Without it, accuracy is measured on the data that is not learned from.
            </p>
          </div>
        </details>
      </section>
    </div>
  );
}
