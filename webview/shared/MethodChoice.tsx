import type { VNode } from 'preact';
import type { MethodInfo } from '../../src/protocol/methods';
import { Dropdown, type Choice } from './controls';

interface Props {
  value: string;
  /** Undefined where a recipe names one that does not exist. */
  method?: MethodInfo;
  choices: Choice[];
  onChange(id: string): void;
}

export function MethodChoice({ value, method, choices, onChange }: Props): VNode {
  return (
    <div class="parameter">
      <Dropdown label="Method" value={value} choices={choices} onChange={onChange} />
      <p class="muted" title={method?.citation}>
        {method?.purpose}
      </p>
    </div>
  );
}
