import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { DiffRequest, ModelDiff, TensorDiff } from '../../src/protocol/diff';
import { formatInteger, formatList, formatShape } from '../../src/protocol/format';
import { Heatmaps } from '../charts/Heatmaps';
import { Histograms } from '../charts/Histograms';
import { fileChanges, host } from '../host';
import { Checkbox } from '../shared/controls';
import { Card, Facts, Loaded, Notices } from '../shared/layout';
import { useLoad, useQuery } from '../shared/useQuery';
import { columnsFor, DiffTable } from './DiffTable';

/** Going back to an expert should not read both models again. */
const finished = new Map<string, ModelDiff>();
fileChanges.add(() => finished.clear());

/** The matrix that differs most: a vector may differ more, but makes a poor first picture. */
function mostTelling(tensors: TensorDiff[]): TensorDiff | undefined {
  const score = ({ shape, relativeError }: TensorDiff): number =>
    (shape.filter((size) => size > 1).length > 1 ? 0 : -1) + Math.atan(relativeError ?? 0) / 2;
  return tensors.reduce<TensorDiff | undefined>(
    (best, tensor) => (best && score(best) >= score(tensor) ? best : tensor),
    undefined,
  );
}

function leftOut(
  { onlyInA, onlyInB, skipped, tensors, notes }: ModelDiff,
  [a, b]: string[],
): string[] {
  const lists: [string, string[]][] = [
    [`Only in ${a}`, onlyInA],
    [`Only in ${b}`, onlyInB],
    ['Not compared', skipped.map(({ name, reason }) => `${name} (${reason})`)],
    [
      'NaN or infinity on one side, left out',
      tensors.filter(({ nonFinite }) => nonFinite > 0).map(({ name }) => name),
    ],
  ];
  return [
    ...lists
      .filter(([, names]) => names.length > 0)
      .map(([label, names]) => `${label}: ${formatList(names, 12)}.`),
    ...notes,
  ];
}

export function DiffView({
  request,
  labels,
}: {
  request: DiffRequest;
  labels: [string, string];
}): VNode {
  const withBase = request.base !== undefined;
  const [chosen, setChosen] = useState<string>();
  const [fromBase, setFromBase] = useState(withBase);
  const [ownScale, setOwnScale] = useState(false);
  const query = useLoad<ModelDiff>(request.b, async (call) => {
    const result = finished.get(request.b) ?? (await host.request('diff', request, call));
    finished.set(request.b, result);
    return result;
  });
  const tensors = query.value?.tensors ?? [];
  const tensor = tensors.find(({ name }) => name === chosen) ?? mostTelling(tensors);
  const pairRequest = tensor && { ...request, tensor: tensor.name, fromBase };
  const pair = useQuery('tensorPair', pairRequest);

  const columns = columnsFor(withBase);
  const changes = pair.value?.fromBase ?? fromBase;
  const panes = [
    ...labels.map((label) => ({ title: changes ? `${label} − base` : label, scale: 'values' })),
    { title: `${labels[0]} − ${labels[1]}`, scale: ownScale ? 'difference' : 'values' },
  ];
  return (
    <Loaded query={query}>
      {(diff) => (
        <>
          <Facts
            facts={[
              ...columns.map(({ key, label, hint, format }) => ({
                label,
                hint,
                value: format(diff.overall[key]),
              })),
              { label: 'Tensors compared', value: formatInteger(tensors.length) },
            ]}
          />
          {tensor && pairRequest && (
            <Card
              title={tensor.name}
              caption={formatShape(tensor.shape)}
              actions={
                <>
                  {withBase && (
                    <Checkbox checked={fromBase} onChange={setFromBase}>
                      Subtract the base
                    </Checkbox>
                  )}
                  <Checkbox checked={ownScale} onChange={setOwnScale}>
                    Own colour scale for the difference
                  </Checkbox>
                </>
              }
            >
              <Heatmaps
                key={tensor.name}
                matrix={tensor.matrix}
                panes={panes}
                height={220}
                version={JSON.stringify(pairRequest)}
                load={(tile, call) => host.request('diffTile', { ...pairRequest, ...tile }, call)}
              />
            </Card>
          )}
          <div class="diff-details">
            <DiffTable
              tensors={tensors}
              columns={columns}
              selected={tensor?.name}
              onSelect={setChosen}
            />
            <Card
              title={changes ? 'Changes from the base' : 'Values'}
              caption="In the selected tensor."
            >
              <Loaded query={pair}>
                {({ histograms }) => (
                  <Histograms
                    series={histograms.map((histogram, side) => ({
                      label: labels[side],
                      histogram,
                    }))}
                    quantity={changes ? 'Change' : 'Value'}
                    counted="Weights"
                    height={240}
                  />
                )}
              </Loaded>
            </Card>
          </div>
          <Notices notes={leftOut(diff, labels)} />
        </>
      )}
    </Loaded>
  );
}
