import type { VNode } from 'preact';
import { formatBytes, plural } from '../../src/protocol/format';
import type { ParameterSpec, ParameterValue } from '../../src/protocol/methods';
import type { LayerOutcome } from '../../src/protocol/quantize';
import type { LayerRule } from '../../src/protocol/recipe';
import type { Choice } from '../shared/controls';
import { Tail } from '../shared/layout';
import type { Selection } from '../shared/selection';
import { layerTitle } from './layerColumns';
import { ownRules, withLayersChanged } from './rules';
import { SettingsFields } from './SettingsFields';

interface Props {
  layers: LayerOutcome[];
  selection: Selection;
  rules: LayerRule[];
  specs: ParameterSpec[];
  methods: Choice[];
  onChange(rules: LayerRule[]): void;
}

/** The settings of the selected layers. Changing one writes a rule for each layer. */
export function SelectionBar({ layers, selection, rules, specs, methods, onChange }: Props): VNode {
  const { names, cursor } = selection;
  const charted = layers.find(({ name }) => name === cursor);
  const selected = layers.filter(({ name }) => names.has(name));
  // What a layer's own rule asks for comes first, so that a control stays where it was put.
  const own = ownRules(rules, layers);
  const settings = selected.map(
    ({ name, settings: applied }): Record<string, ParameterValue | undefined> => {
      const rule: LayerRule | undefined = rules[own.get(name) ?? -1];
      return { sparsity: 0, ...applied, ...rule, keep: rule ? rule.keep === true : !applied };
    },
  );
  const shared = (name: string): ParameterValue | undefined => {
    const counted = settings.filter(({ keep }) => !keep || name === 'keep' || name === 'bits');
    const values = new Set(counted.map((each) => each[name]));
    return values.size === 1 ? counted[0][name] : undefined;
  };
  const reasons = [...new Set(selected.flatMap(({ adjusted }) => adjusted ?? []))].join(' ');
  const bytes = selected.reduce((total, layer) => total + layer.bytes, 0);
  const title = selected.length === 1 ? layerTitle(selected[0]) : plural(selected.length, 'layer');
  return (
    <div class="selection" role="group" aria-label="Selected layers" inert={selected.length === 0}>
      <div class="title">
        <h3>
          <Tail text={title} />
        </h3>
        <span class="muted">{formatBytes(bytes)}</span>
        {charted && !(selected.length === 1 && selected[0] === charted) && (
          <span class="charted muted">
            Charted below: <Tail text={layerTitle(charted)} />
          </span>
        )}
        {rules.some(({ match }) => names.has(match)) && (
          <button
            class="link"
            title="Remove the rules that name these layers"
            onClick={() => onChange(rules.filter(({ match }) => !names.has(match)))}
          >
            Reset
          </button>
        )}
      </div>
      <SettingsFields
        owner="the selection"
        specs={specs}
        methods={methods}
        valueOf={shared}
        blank="mixed"
        onChange={(change) => onChange(withLayersChanged(rules, layers, names, change))}
      />
      {reasons && <p class="muted">Adjusted: {reasons}</p>}
    </div>
  );
}
