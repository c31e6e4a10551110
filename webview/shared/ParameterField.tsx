import type { VNode } from 'preact';
import type { ParameterSpec, ParameterValue } from '../../src/protocol/methods';
import { Checkbox, Dropdown, Slider, TextField } from './controls';

interface Props {
  spec: ParameterSpec;
  /** What the user set, or else what the method will use. */
  value: ParameterValue | undefined;
  expertCount?: number;
  /** Set when there is data to tune this parameter on. */
  tuning?: 'tuned' | 'fixed';
  /** Empty text goes back to the default. */
  onChange(value: ParameterValue): void;
  /** If given, it follows a slider that is being dragged, and `onChange` comes once, at the end. */
  onDrag?(value: number): void;
  /** Choices that are shown but cannot be made. */
  unavailable?: string[];
}

/** The control that a parameter's declaration calls for. */
export function ParameterField({
  spec,
  value,
  expertCount = 0,
  tuning,
  onChange,
  onDrag,
  unavailable,
}: Props): VNode {
  const { name, type, choices, slider } = spec;
  const text = String(value ?? '');
  const options = [...(spec.default === undefined ? [''] : []), ...(choices ?? [])].map(
    (choice) => ({
      value: choice,
      label: choice || 'default',
      disabled: unavailable?.includes(choice),
    }),
  );
  return (
    <div class="parameter">
      {type === 'boolean' ? (
        <Checkbox checked={value === true} onChange={onChange}>
          {name}
        </Checkbox>
      ) : (
        <div class={slider ? 'control with-slider' : 'control'}>
          <span>{name}</span>
          {slider && (
            <Slider
              label={name}
              {...slider}
              max={slider.max === 'experts' ? Math.max(1, expertCount) : slider.max}
              value={Number(value ?? slider.min)}
              onInput={onDrag ?? onChange}
              onCommit={onDrag && onChange}
            />
          )}
          {choices ? (
            <Dropdown label={name} value={text} choices={options} onChange={onChange} />
          ) : (
            <TextField label={`Value of ${name}`} value={text} onCommit={onChange} />
          )}
        </div>
      )}
      <p class="muted">
        {spec.help} {tuning === 'tuned' && <strong>Tuned on the data unless you set it.</strong>}
        {tuning === 'fixed' && (
          <button class="link" onClick={() => onChange('')}>
            Tune it instead
          </button>
        )}
      </p>
    </div>
  );
}
