import type { VNode } from 'preact';
import { useEffect, useRef } from 'preact/hooks';
import { formatPercent, formatShape } from '../../src/protocol/format';
import type { MergeStep } from '../../src/protocol/recipe';
import { CellMap } from '../charts/CellMap';
import { Heatmaps } from '../charts/Heatmaps';
import { host } from '../host';
import { Dropdown, IconButton } from '../shared/controls';
import { Card, Loaded } from '../shared/layout';
import { useQuery } from '../shared/useQuery';

const PANES = [
  { title: 'Sign conflicts', scale: 'share' },
  { title: 'Merged change', scale: 'change' },
];

const BEFORE_LEARNING = [PANES[0], { ...PANES[1], title: 'Summed changes, before learning' }];

export interface Selection {
  /** The tensors of the map's cell, and the one on show. */
  tensors: string[];
  tensor: string;
}

interface Props extends Selection {
  step: MergeStep;
  learns?: boolean;

  onSelect(selection: Selection | undefined): void;
}

/** One tensor's conflicts, rows by columns, counted over all of it. */
export function TensorConflicts({ step, learns, tensors, tensor, onSelect }: Props): VNode {
  const query = useQuery('tensorConflicts', { step, tensor }, true);
  const { value } = query;
  const card = useRef<HTMLDivElement>(null);
  useEffect(() => card.current?.scrollIntoView({ block: 'nearest' }), [value === undefined]);

  const shared = tensors.reduce(
    (prefix, name) => (name.startsWith(prefix) ? prefix : ''),
    tensor.slice(0, tensor.lastIndexOf('.') + 1),
  );
  const choices = tensors.map((name) => ({ value: name, label: name.slice(shared.length) }));
  return (
    <div ref={card} class="tensor-conflicts">
      <Card
        title={tensor}
        caption={
          value &&
          `${formatShape(value.shape)} · ${formatPercent(value.conflictRate)}  in conflict${learns ? '' : ` · ${formatPercent(value.leftAtBase)} left at the base`}`
        }
        actions={
          <>
            {tensors.length > 1 && (
              <Dropdown
                label="Tensor"
                value={tensor}
                choices={choices}
                onChange={(name) => onSelect({ tensors, tensor: name })}
              />
            )}
            <IconButton
              icon="close"
              label="Close this tensor"
              onClick={() => onSelect(undefined)}
            />
          </>
        }
      >
        <Loaded query={query}>
          {({ matrix, agreement }) => (
            <>
              <Heatmaps
                matrix={matrix}
                panes={learns ? BEFORE_LEARNING : PANES}
                height={220}
                version={JSON.stringify(step)}
                load={(request, call) =>
                  host.request('conflictTile', { step, tensor, ...request }, call)
                }
              />
              {agreement.rows.length > 1 && (
                <details>
                  <summary>Sign agreement in this tensor</summary>
                  <CellMap chart={agreement} />
                </details>
              )}
            </>
          )}
        </Loaded>
      </Card>
    </div>
  );
}
