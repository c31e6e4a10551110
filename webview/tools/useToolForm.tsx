// The form of a job that takes one model, its base and some parameters.
import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { ToolDraft } from '../../src/protocol/api';
import type { ParameterSpec, ParameterValues } from '../../src/protocol/methods';
import { host } from '../host';
import { ModelChoice } from '../shared/ModelChoice';
import { ParameterField } from '../shared/ParameterField';
import { useKept } from '../shared/useKept';
import { withValue } from '../shared/values';

interface ToolForm extends ToolDraft {
  /** From a picker. */
  error?: unknown;
  setOut(out: string): void;
  /** The values that the user has set for these parameters. */
  valuesOf(specs: ParameterSpec[]): ParameterValues;
  fields(specs: ParameterSpec[]): VNode[];
  choice(key: 'model' | 'base', title: string, question: string): VNode;
}

export function useToolForm(draft: ToolDraft): ToolForm {
  const [form, setForm] = useKept('form', draft);
  const [error, setError] = useState<unknown>();
  const [values, setValues] = useKept<ParameterValues>('values', {});
  const change = (changes: Partial<ToolDraft>): void => {
    setError(undefined);
    setForm((now) => ({ ...now, ...changes }));
  };
  return {
    ...form,
    error,
    setOut: (out) => change({ out }),
    valuesOf: (specs) =>
      Object.fromEntries(
        Object.entries(values).filter(([key]) => specs.some(({ name }) => name === key)),
      ),
    fields: (specs) =>
      specs.map((spec) => (
        <ParameterField
          key={spec.name}
          spec={spec}
          value={values[spec.name] ?? spec.default}
          onChange={(value) => setValues((now) => withValue(now, spec.name, value))}
        />
      )),
    choice: (key, title, question) => (
      <ModelChoice
        title={title}
        role={title.toLowerCase()}
        path={form[key]}
        onPick={() =>
          void host
            .request('pickModel', { title: question })
            .then((path) => path !== null && change({ [key]: path }), setError)
        }
        onRemove={key === 'base' ? () => change({ base: undefined }) : undefined}
      />
    ),
  };
}
