// The settings that a rule can hold, for a pattern or for the selected layers.
import type { VNode } from 'preact';
import type { ParameterSpec, ParameterValue } from '../../src/protocol/methods';
import { Dropdown, Segmented, TextField, type Choice } from '../shared/controls';
import { typedValue } from '../shared/values';
import type { RuleChange } from './rules';

const FLOAT = 'float';

interface Props {
  /** Whose settings they are, for screen readers. */
  owner: string;
  specs: ParameterSpec[];
  methods: Choice[];
  valueOf(name: string): ParameterValue | undefined;
  /** What stands for no value: "mixed" for layers that differ, "as is" for what a rule leaves alone. */
  blank: 'mixed' | 'as is';
  onChange(change: RuleChange): void;
}

export function SettingsFields({ owner, specs, methods, valueOf, blank, onChange }: Props): VNode {
  const kept = valueOf('keep') === true;
  const isRule = blank === 'as is';
  const textOf = (name: string): string => String(valueOf(name) ?? '');

  function chooser(name: string, choices: Choice[]): VNode {
    const value = textOf(name);
    const none = isRule || value === '' ? [{ value: '', label: blank }] : [];
    const typed = (text: string): ParameterValue | null =>
      /^(true|false)$/.test(text) ? text === 'true' : typedValue(text);
    return (
      <Dropdown
        label={`${name} of ${owner}`}
        value={value}
        choices={[...none, ...choices]}
        onChange={(next) => next !== value && onChange({ [name]: typed(next) })}
      />
    );
  }

  function widths({ min = 2, max = 8 }: ParameterSpec): VNode {
    const value = kept ? FLOAT : textOf('bits');
    const choices = [...Array.from({ length: max - min + 1 }, (_, at) => String(min + at)), FLOAT];
    const choose = (next: string): void => {
      // In a rule, pressing what is pressed lets go of it.
      if (isRule && next === value) onChange({ bits: null, keep: null });
      else if (next === FLOAT) onChange({ bits: null, keep: true });
      else onChange({ bits: Number(next), keep: null });
    };
    return (
      <Segmented
        label={`bits of ${owner}`}
        value={value}
        choices={choices.map((choice) => ({
          value: choice,
          label: choice === FLOAT ? 'Keep' : choice,
        }))}
        onChange={choose}
      />
    );
  }

  function control(spec: ParameterSpec): VNode {
    const { name, type, choices } = spec;
    if (name === 'bits') return widths(spec);
    if (name === 'method') return chooser(name, methods);
    if (choices)
      return chooser(
        name,
        choices.map((value) => ({ value, label: value })),
      );
    if (type === 'boolean')
      return chooser(name, [
        { value: 'true', label: 'yes' },
        { value: 'false', label: 'no' },
      ]);
    return (
      <TextField
        label={`${name} of ${owner}`}
        value={textOf(name)}
        placeholder={blank}
        onCommit={(text) => onChange({ [name]: typedValue(text) })}
      />
    );
  }

  const method: ParameterSpec = { name: 'method', type: 'text', help: 'How it is rounded.' };
  const granularity = valueOf('granularity');
  const idle = ({ name }: ParameterSpec): boolean =>
    (kept && name !== 'bits') ||
    (name === 'group_size' && granularity !== undefined && granularity !== 'group');
  return (
    <div class="settings">
      {[...specs, method].map((spec) => (
        <div key={spec.name} data-setting={spec.name} title={spec.help} inert={idle(spec)}>
          <span class="muted">{spec.name}</span>
          {idle(spec) ? <span class="idle">–</span> : control(spec)}
        </div>
      ))}
    </div>
  );
}
