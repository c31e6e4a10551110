// The only module that knows the toolkit, which is archived: replacing it is this file's work.
import {
  provideVSCodeDesignSystem,
  vsCodeButton,
  vsCodeCheckbox,
  vsCodeDropdown,
  vsCodeOption,
  vsCodeTextField,
} from '@vscode/webview-ui-toolkit';
import { h, type ComponentChildren, type VNode } from 'preact';

provideVSCodeDesignSystem().register(
  vsCodeButton(),
  vsCodeCheckbox(),
  vsCodeDropdown(),
  vsCodeOption(),
  vsCodeTextField(),
);

function element(tag: string, properties: object, ...children: ComponentChildren[]): VNode {
  return h(tag, properties, ...children);
}

function fieldOf(event: Event): HTMLInputElement {
  return event.currentTarget as HTMLInputElement;
}

export function Icon({ name, slot }: { name: string; slot?: string }): VNode {
  return <span class={`codicon codicon-${name}`} slot={slot} aria-hidden="true" />;
}

interface ButtonProps {
  onClick(): void;
  primary?: boolean;
  disabled?: boolean;
  children: ComponentChildren;
}

export function Button({ primary, children, ...rest }: ButtonProps): VNode {
  return element(
    'vscode-button',
    { appearance: primary ? 'primary' : 'secondary', ...rest },
    children,
  );
}

export function IconButton({
  icon,
  label,
  ...rest
}: {
  icon: string;
  label: string;
  onClick(): void;
  disabled?: boolean;
}): VNode {
  return element(
    'vscode-button',
    { appearance: 'icon', 'aria-label': label, title: label, ...rest },
    <Icon name={icon} />,
  );
}

export function Checkbox({
  checked,
  onChange,
  children,
}: {
  checked: boolean;
  onChange(checked: boolean): void;
  children: ComponentChildren;
}): VNode {
  // The toolkit also reports changes that came from us.
  const changed = (event: Event): unknown =>
    fieldOf(event).checked !== checked && onChange(!checked);
  return element('vscode-checkbox', { checked, onChange: changed }, children);
}

export interface Choice {
  value: string;
  label: string;
  disabled?: boolean;
}

interface ChooserProps {
  label: string;
  value: string;
  choices: Choice[];
  onChange(value: string): void;
}

export function Dropdown({ label, value, choices, onChange }: ChooserProps): VNode {
  const options = choices.map((choice) =>
    element(
      'vscode-option',
      { value: choice.value, disabled: choice.disabled, selected: choice.value === value },
      choice.label,
    ),
  );
  // It does not follow a change of options, so each list gets a dropdown of its own.
  const key = JSON.stringify(choices);
  return element(
    'vscode-dropdown',
    { key, 'aria-label': label, value, onChange: (event: Event) => onChange(fieldOf(event).value) },
    options,
  );
}

interface TextFieldProps {
  label: string;
  value: string;
  placeholder?: string;
  icon?: string;
  /** On every key. */
  onInput?(value: string): void;
  /** On Enter, or on leaving the field. */
  onCommit?(value: string): void;
}

export function TextField({
  label,
  value,
  placeholder,
  icon,
  onInput,
  onCommit,
}: TextFieldProps): VNode {
  const listeners = {
    onInput: (event: Event) => onInput?.(fieldOf(event).value),
    onChange: (event: Event) => onCommit?.(fieldOf(event).value),
  };
  // As an attribute it is only the starting value, so a render does not undo what is being typed.
  const contents = onInput ? { value } : { key: value, initialValue: value };
  // The toolkit calls it "Text field" when it is put on the page.
  const ref = (field: Element | null): void => field?.setAttribute('aria-label', label);
  return element(
    'vscode-text-field',
    { ref, placeholder, ...contents, ...listeners },
    icon && <Icon name={icon} slot="start" />,
  );
}

export function Slider({
  label,
  onInput,
  onCommit,
  ...range
}: {
  label: string;
  value: number;
  min: number;
  max: number;
  step: number;
  onInput(value: number): void;
  /** On letting go. */
  onCommit?(value: number): void;
}): VNode {
  return (
    <input
      type="range"
      aria-label={label}
      {...range}
      onInput={(event) => onInput(Number(event.currentTarget.value))}
      onChange={(event) => onCommit?.(Number(event.currentTarget.value))}
    />
  );
}

/** A row of mutually exclusive choices, all in view. */
export function Segmented({ label, value, choices, onChange }: ChooserProps): VNode {
  return (
    <div class="segmented" role="group" aria-label={label}>
      {choices.map((choice) => (
        <button
          key={choice.value}
          aria-pressed={choice.value === value}
          onClick={() => onChange(choice.value)}
        >
          {choice.label}
        </button>
      ))}
    </div>
  );
}
