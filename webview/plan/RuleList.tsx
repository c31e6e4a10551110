import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { formatList, plural } from '../../src/protocol/format';
import type { ParameterSpec } from '../../src/protocol/methods';
import type { LayerRule } from '../../src/protocol/recipe';
import { Icon, IconButton, TextField, type Choice } from '../shared/controls';
import { Tail } from '../shared/layout';
import { changedRule, describeRule } from './rules';
import { SettingsFields } from './SettingsFields';

/** A fit leaves a rule for most layers, which would bury the rest of the form. */
const SHOWN_AT_FIRST = 6;

interface Props {
  rules: LayerRule[];
  /** The layers that each pattern matched in the last preview. */
  matches: Map<string, string[]>;
  specs: ParameterSpec[];
  methods: Choice[];
  onChange(rules: LayerRule[]): void;
  onShowLayers(names: string[]): void;
}

export function RuleList({ rules, matches, specs, methods, onChange, onShowLayers }: Props): VNode {
  const [open, setOpen] = useState<number>();
  const [showAll, setShowAll] = useState(false);
  const hidden = showAll
    ? 0
    : Math.max(0, Math.min(rules.length - SHOWN_AT_FIRST, open ?? Infinity));

  function add(match: string): void {
    if (match === '') return;
    onChange([...rules, { match }]);
    setOpen(rules.length);
  }
  function swap(index: number, other: number): void {
    onChange(rules.with(index, rules[other]).with(other, rules[index]));
    setOpen(other);
  }
  function remove(index: number): void {
    onChange(rules.toSpliced(index, 1));
    setOpen(undefined);
  }

  function drawRule(rule: LayerRule, index: number): VNode {
    const names = matches.get(rule.match);
    const values = new Map(Object.entries(rule) as [string, string | number | boolean][]);
    return (
      <li key={index} class="model rule">
        <div class="name">
          <button
            class="pattern"
            aria-expanded={index === open}
            onClick={() => setOpen(index === open ? undefined : index)}
          >
            <Icon name={index === open ? 'chevron-down' : 'chevron-right'} />
            <Tail text={rule.match} />
          </button>
          <IconButton
            icon="close"
            label={`Remove the rule for ${rule.match}`}
            onClick={() => remove(index)}
          />
        </div>
        <p class="muted">
          <span>{describeRule(rule)}</span>
          {names?.length === 0 && <span class="alarming">no layers</span>}
          {names && names.length > 0 && (
            <button
              class="link"
              title={`Select ${formatList(names)}`}
              onClick={() => onShowLayers(names)}
            >
              {plural(names.length, 'layer')}
            </button>
          )}
        </p>
        {index === open && (
          <div class="details">
            <div class="name">
              <TextField
                label="Pattern of the rule"
                value={rule.match}
                onCommit={(text) =>
                  text.trim() !== '' && onChange(rules.with(index, { ...rule, match: text.trim() }))
                }
              />
              <IconButton
                icon="arrow-up"
                label="Move the rule up"
                disabled={index === 0}
                onClick={() => index > 0 && swap(index, index - 1)}
              />
              <IconButton
                icon="arrow-down"
                label="Move the rule down"
                disabled={index === rules.length - 1}
                onClick={() => index < rules.length - 1 && swap(index, index + 1)}
              />
            </div>
            <SettingsFields
              owner="the rule"
              specs={specs}
              methods={methods}
              valueOf={(name) => values.get(name)}
              blank="as is"
              onChange={(change) => onChange(rules.with(index, changedRule(rule, change)))}
            />
          </div>
        )}
      </li>
    );
  }

  return (
    <section class="field">
      <div class="heading">
        <h2>Rules</h2>
        {rules.length > 1 && (
          <button class="link" onClick={() => onChange([])}>
            Remove all
          </button>
        )}
      </div>
      {hidden > 0 && (
        <button class="link" onClick={() => setShowAll(true)}>
          Show {plural(hidden, 'earlier rule')}
        </button>
      )}
      {rules.length > 0 && (
        <ul class="rules" aria-label="Rules">
          {rules.slice(hidden).map((rule, offset) => drawRule(rule, hidden + offset))}
        </ul>
      )}
      <TextField
        key={rules.length}
        label="Add a rule"
        placeholder="Add a pattern, such as *attention*"
        icon="add"
        value=""
        onCommit={(text) => add(text.trim())}
      />
      <p class="muted">Settings for some of the layers. * matches anything; later rules win.</p>
    </section>
  );
}
