// What a pruning or a distillation will make of each layer, with a sparsity to set for some.
import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { formatPercent, plural } from '../../src/protocol/format';
import type { SparsityRule } from '../../src/protocol/recipe';
import type { ReworkedLayer, ReworkPreview } from '../../src/protocol/rework';
import { Button, TextField } from '../shared/controls';
import { Facts, Tail } from '../shared/layout';
import { selectionOf } from '../shared/selection';
import { TableCard, type Order } from '../shared/TableCard';
import { bulkFacts, reworkColumns, sparsityOf } from './layers';

interface Props {
  preview: ReworkPreview;
  /** Absent where the method takes none. Each names one layer. */
  rules?: SparsityRule[];
  onRules(rules: SparsityRule[]): void;
}

/** Takes 0.7 and 70% alike. */
function shareIn(text: string): number {
  return text.trim().endsWith('%') ? parseFloat(text) / 100 : Number(text);
}

export function Outlook({
  preview: { layers, before, after, format },
  rules,
  onRules,
}: Props): VNode {
  const [order, setOrder] = useState<Order>({ descending: false });
  const [selection, setSelection] = useState(selectionOf(undefined));
  const selected = layers.filter(({ name }) => selection.names.has(name));
  const ruleOf = ({ name }: ReworkedLayer): SparsityRule | undefined =>
    rules?.find(({ match }) => match === name);
  const setRule = (rule?: Omit<SparsityRule, 'match'>): void =>
    onRules([
      ...(rules ?? []).filter(({ match }) => !selection.names.has(match)),
      ...(rule ? selected.map(({ name }) => ({ match: name, ...rule })) : []),
    ]);
  const describe = (layer: ReworkedLayer): string | undefined => {
    const rule = ruleOf(layer);
    return rule && (rule.keep ? 'whole' : formatPercent(rule.sparsity, 0));
  };
  const shared = new Set(selected.map((layer) => ruleOf(layer)?.sparsity));
  const sparsity = sparsityOf(layers);
  return (
    <>
      <Facts
        facts={[
          ...bulkFacts(before, after),
          sparsity !== null &&
            sparsity > 0 && {
              label: 'Zeroed',
              value: formatPercent(sparsity),
              hint: 'Scattered zeros save no time',
            },
          { label: 'Format', value: format },
        ]}
      />
      <TableCard
        id="outlook"
        caption={
          rules &&
          'Select one, or several with Shift or Ctrl, to give them a sparsity of their own.'
        }
        nameLabel="Layer"
        rows={layers}
        titleOf={({ module }) => module}
        columns={reworkColumns(layers, rules && describe)}
        order={order}
        onOrder={setOrder}
        multiple={rules !== undefined}
        selection={selection}
        onSelect={setSelection}
      >
        {rules && selected.length > 0 && (
          <div class="selection own-sparsity" role="group" aria-label="Selected layers">
            <h3>
              <Tail
                text={selected.length === 1 ? selected[0].module : plural(selected.length, 'layer')}
              />
            </h3>
            <span class="muted">sparsity</span>
            <TextField
              label="sparsity of the selection"
              placeholder={shared.size > 1 ? 'mixed' : 'as the rest'}
              value={shared.size === 1 ? String([...shared][0] ?? '') : ''}
              onCommit={(text) =>
                setRule(
                  text.trim() !== '' && Number.isFinite(shareIn(text))
                    ? { sparsity: shareIn(text) }
                    : undefined,
                )
              }
            />
            <Button onClick={() => setRule({ keep: true })}>Keep whole</Button>
            <Button disabled={!selected.some(ruleOf)} onClick={() => setRule()}>
              Reset
            </Button>
          </div>
        )}
      </TableCard>
    </>
  );
}
