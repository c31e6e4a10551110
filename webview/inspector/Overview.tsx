import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { BarChart } from '../../src/protocol/charts';
import {
  formatBytes,
  formatCount,
  formatInteger,
  formatNumber,
  formatPercent,
  plural,
} from '../../src/protocol/format';
import type { ModelOverview, RiskScan } from '../../src/protocol/model';
import { Bars } from '../charts/Bars';
import { host } from '../host';
import { Button } from '../shared/controls';
import {
  Card,
  Facts,
  Failure,
  Loaded,
  Meter,
  Notice,
  Notices,
  PageHeader,
  ProgressBar,
  Tail,
} from '../shared/layout';
import type { Query } from '../shared/useQuery';

const LONGEST_METADATA = 600;
const MOST_METADATA = 100;

export const SPREAD_HINT = "The widest channel's range over the median channel's";
export const OUTLIER_HINT = 'The value furthest from the mean, in standard deviations';

export function withUnit(value: number | null, unit: string): string {
  return formatNumber(value, 2) + (value === null ? '' : unit);
}

function RiskTable({ scan, onSelect }: { scan: RiskScan; onSelect(tensor: string): void }): VNode {
  const most = (key: 'spread' | 'outlier'): number =>
    Math.max(...scan.worst.map((risk) => risk[key] ?? 0));
  if (scan.worst.length === 0) return <p class="muted">No floating-point matrices.</p>;
  return (
    <table class="table risks">
      <thead>
        <tr>
          <th>Tensor</th>
          <th title={SPREAD_HINT}>Spread</th>
          <th title={OUTLIER_HINT}>Outlier</th>
        </tr>
      </thead>
      <tbody>
        {scan.worst.map(({ name, spread, outlier, nonFinite }) => (
          <tr key={name}>
            <td>
              <button class="link" onClick={() => onSelect(name)}>
                <Tail text={name} />
              </button>
            </td>
            {nonFinite > 0 ? (
              <td colSpan={2} class="alarming">
                {formatInteger(nonFinite)} NaN or infinite
              </td>
            ) : (
              <>
                <td>
                  <Meter text={withUnit(spread, '×')} share={(spread ?? 0) / most('spread')} />
                </td>
                <td>
                  <Meter text={withUnit(outlier, ' σ')} share={(outlier ?? 0) / most('outlier')} />
                </td>
              </>
            )}
          </tr>
        ))}
      </tbody>
    </table>
  );
}

function SparsityTable({
  layers,
  onSelect,
}: {
  layers: RiskScan['sparse'];
  onSelect(tensor: string): void;
}): VNode {
  return (
    <table class="table risks">
      <thead>
        <tr>
          <th>Tensor</th>
          <th>Zeros</th>
        </tr>
      </thead>
      <tbody>
        {layers.map(({ name, sparsity }) => (
          <tr key={name}>
            <td>
              <button class="link" onClick={() => onSelect(name)}>
                <Tail text={name} />
              </button>
            </td>
            <td>
              <Meter text={formatPercent(sparsity)} share={sparsity} />
            </td>
          </tr>
        ))}
      </tbody>
    </table>
  );
}

function Metadata({ entries }: { entries: [string, string][] }): VNode {
  return (
    <Card
      title="Metadata"
      caption={
        entries.length > MOST_METADATA &&
        `The first ${MOST_METADATA} of ${formatInteger(entries.length)} entries.`
      }
      wide
    >
      <dl class="metadata">
        {entries.slice(0, MOST_METADATA).map(([key, value]) => (
          <div key={key}>
            <dt class="muted">{key}</dt>
            <dd>
              {value.length > LONGEST_METADATA ? `${value.slice(0, LONGEST_METADATA)}…` : value}
            </dd>
          </div>
        ))}
      </dl>
    </Card>
  );
}

export function Overview({
  model,
  risks,
  onSelect,
}: {
  model: ModelOverview;
  risks: Query<RiskScan>;
  onSelect(tensor: string): void;
}): VNode {
  const [error, setError] = useState<unknown>();
  const sizes: BarChart = {
    kind: 'bars',
    title: 'Size by module',
    axis: 'Size',
    format: 'bytes',
    labels: model.modules.map(({ label }) => label),
    values: model.modules.map(({ bytes }) => bytes),
  };
  const ask =
    (request: 'showStoredMerge' | 'editCompression' | 'openModel', path = model.path) =>
    (): void =>
      void host.request(request, { path }).catch(setError);
  const bareAdapter = model.adapter?.applied ? undefined : model.adapter;
  const broken = risks.value?.withNonFinite ?? 0;
  const { sparse = [], zeros = 0, weights = 0 } = risks.value ?? {};
  return (
    <>
      <PageHeader
        title={model.label}
        caption={<Tail text={model.path} />}
        actions={
          <>
            {model.merged && (
              <Button onClick={ask('showStoredMerge')}>Compare with its experts</Button>
            )}
            {model.hasOriginal && (
              <Button onClick={ask('showStoredMerge')}>Compare with the original</Button>
            )}
            {bareAdapter?.appliedPath && (
              <Button onClick={ask('openModel', bareAdapter.appliedPath)}>
                Open applied to its base
              </Button>
            )}
            {model.quantization === undefined && !bareAdapter && model.parameters > 0 && (
              <Button onClick={ask('editCompression')}>Edit the compression</Button>
            )}
          </>
        }
      />
      <Facts
        facts={[
          {
            label: 'Weights',
            value: formatCount(model.parameters),
            hint: formatInteger(model.parameters),
          },
          { label: 'Size', value: formatBytes(model.bytes) },
          { label: 'Tensors', value: formatInteger(model.tensorCount) },
          { label: 'Types', value: model.dtypes.map(({ dtype }) => dtype).join(', ') || 'none' },
          {
            label: 'Format',
            value:
              model.fileCount > 1
                ? `${model.format}, ${plural(model.fileCount, 'file')}`
                : model.format,
          },
          sparse.length > 0 &&
            !risks.loading && {
              label: 'Sparsity',
              value: formatPercent(zeros / weights),
              hint: 'The share of zeros in its matrices and kernels',
            },
          model.architecture !== undefined && { label: 'Architecture', value: model.architecture },
        ]}
      />
      {error !== undefined && <Failure error={error} />}
      {model.quantization !== undefined && <Notice kind="info">{model.quantization}</Notice>}
      {model.adapter && <Notice kind="info">{model.adapter.description}</Notice>}
      <Notices warnings={model.warnings} />
      {broken > 0 && (
        <Notice kind="error">NaN or infinite values in {plural(broken, 'tensor')}.</Notice>
      )}
      <div class="cards overview">
        <Card title="Size by module" caption="Each kind of module, summed over the layers.">
          <Bars chart={sizes} />
        </Card>
        <Card
          title="Layers most at risk"
          caption="Uneven channels and outliers make a layer hard to quantize."
        >
          {risks.loading && risks.value && <ProgressBar progress={risks.progress} />}
          <Loaded query={risks}>{(scan) => <RiskTable scan={scan} onSelect={onSelect} />}</Loaded>
        </Card>
        {sparse.length > 0 && (
          <Card
            title="Sparse layers"
            caption={`${model.quantization ? 'Rounding to few bits makes zeros too. ' : ''}Scattered zeros save no time, and no space until the file is compressed.`}
          >
            <SparsityTable layers={sparse} onSelect={onSelect} />
          </Card>
        )}
        {model.metadata.length > 0 && <Metadata entries={model.metadata} />}
      </div>
    </>
  );
}
