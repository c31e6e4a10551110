// The live picture of a merge: where the experts conflict, and what the method makes of it.
import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { BarChart } from '../../src/protocol/charts';
import { formatCount, formatPercent } from '../../src/protocol/format';
import type { ConflictPreview, MapMeasure } from '../../src/protocol/merge';
import type { MergeStep } from '../../src/protocol/recipe';
import { Bars } from '../charts/Bars';
import { CellMap } from '../charts/CellMap';
import { ChartCard } from '../charts/ChartCard';
import { Button, Segmented } from '../shared/controls';
import { Card, Facts, Failure, Loaded, ProgressBar } from '../shared/layout';
import { useQuery } from '../shared/useQuery';
import { TensorConflicts, type Selection } from './TensorConflicts';

const MEASURES: { value: MapMeasure; label: string }[] = [
  { value: 'conflicts', label: 'Conflicts' },
  { value: 'winner', label: 'Winner' },
  { value: 'changeKept', label: 'Change kept' },
  { value: 'leftAtBase', label: 'Left at base' },
];

const UNSOLVED = (
  <p class="muted">
    This method works on whole matrices, which a sample cannot show. Choose Solve and count.
  </p>
);

function keptChart({ experts, changeKept }: ConflictPreview): BarChart {
  const values = changeKept.map((share) => share ?? 0);
  return {
    kind: 'bars',
    title: 'Change kept',
    axis: "Share of the expert's change",
    format: 'percent',
    labels: experts,
    values,
    categorical: true,
  };
}

interface Props {
  step: MergeStep;
  weights?: number;
  /** What the method makes of the conflicts is known only once it has run. */
  learns?: boolean;
}

export function ConflictView({ step, weights, learns }: Props): VNode {
  const [chosen, setMeasure] = useState<MapMeasure>('conflicts');
  const measure = learns ? 'conflicts' : chosen;
  const [selection, setSelection] = useState<Selection>();
  /** The settings for which an exact count was asked; any change goes back to the sample. */
  const [exactFor, setExactFor] = useState<string>();
  const settings = JSON.stringify(step);
  const sampled = useQuery('previewMerge', { step, exact: false }, true);
  const exact = useQuery('previewMerge', exactFor === settings ? { step, exact: true } : undefined);

  function coverageOf({ coverage, unsolved: isUnknown }: ConflictPreview): VNode {
    const unsolved = isUnknown && !learns;
    if (coverage >= 1 && !unsolved) return <span class="badge">Exact</span>;
    if (exact.loading)
      return (
        <>
          <ProgressBar progress={exact.progress} />
          <Button key="cancel" onClick={() => setExactFor(undefined)}>
            Cancel
          </Button>
        </>
      );
    return (
      <>
        <span class="badge">
          {coverage < 1 ? `Sampled: ${formatPercent(coverage)} of the weights` : 'Not solved yet'}
        </span>
        <Button onClick={() => setExactFor(settings)}>
          {unsolved ? 'Solve and count' : 'Count all'}
        </Button>
      </>
    );
  }

  return (
    <Loaded query={exact.value ? exact : sampled}>
      {(preview) => {
        const map = preview.maps[measure];
        const kept = preview.changeKept.filter((share) => share !== null);
        return (
          <>
            <div class="heading summary" aria-busy={sampled.loading}>
              <Facts
                facts={[
                  {
                    label: 'Sign conflicts',
                    value: formatPercent(preview.conflictRate),
                    hint: preview.maps.conflicts.caption,
                  },
                  !preview.unsolved && {
                    label: 'Left at the base',
                    value: formatPercent(preview.leftAtBase),
                    hint: preview.maps.leftAtBase.caption,
                  },
                  kept.length > 0 && {
                    label: 'Change kept',
                    value: formatPercent(kept.reduce((a, b) => a + b) / kept.length),
                    hint: preview.maps.changeKept.caption,
                  },
                  weights !== undefined && { label: 'Weights', value: formatCount(weights) },
                ]}
              />
              <div class="actions">{coverageOf(preview)}</div>
            </div>
            {exact.error !== undefined && <Failure error={exact.error} />}
            <Card
              title={map.title}
              caption={`${map.caption} Select a cell to look inside.`}
              actions={
                !learns && (
                  <Segmented
                    label="Measure"

                    value={measure}
                    choices={MEASURES}
                    onChange={(value) => setMeasure(value as MapMeasure)}
                  />
                )
              }
            >
              {preview.unsolved && measure !== 'conflicts' ? (
                UNSOLVED
              ) : (
                <CellMap
                  chart={map}
                  selected={selection?.tensor}
                  onSelect={(tensors) => setSelection({ tensors, tensor: tensors[0] })}
                />
              )}
            </Card>
            {selection && (
              <TensorConflicts
                key={selection.tensor}
                step={step}
                learns={learns}
                {...selection}
                onSelect={setSelection}
              />
            )}
            <div class="cards">
              {preview.experts.length > 1 && <ChartCard chart={preview.agreement} />}
              {!learns && (
                <Card
                  title="Change kept"

                  caption="How much of each expert's change the merged change contains. It is not accuracy."
                >
                  {preview.unsolved ? UNSOLVED : <Bars chart={keptChart(preview)} atLeast={1} />}
                </Card>
              )}
            </div>
          </>
        );
      }}
    </Loaded>
  );
}
