import type { VNode } from 'preact';
import {
  formatBytes,
  formatInteger,
  formatNumber,
  formatPercent,
  formatShape,
  plural,
} from '../../src/protocol/format';
import type { ChannelView, RoundingError, TensorDetail } from '../../src/protocol/model';
import { formatGrid } from '../../src/protocol/quantizedText';
import { Heatmaps } from '../charts/Heatmaps';
import { Histograms } from '../charts/Histograms';
import { host } from '../host';
import { Card, Facts, Loaded, Meter, Notice, PageHeader } from '../shared/layout';
import { useQuery } from '../shared/useQuery';
import { ChannelBars } from './ChannelBars';
import { OUTLIER_HINT, SPREAD_HINT, withUnit } from './Overview';

function channelCaption({ axis, count, perBar, widest }: ChannelView, hasRanges: boolean): string {
  const grouped = perBar > 1 ? `, ${formatInteger(perBar)} to a bar` : '';
  return `${plural(count, 'channel')} along axis ${axis}${grouped}.${hasRanges ? ` The widest, ${formatInteger(widest)}, is orange.` : ''}`;
}

function RoundingTable({ errors }: { errors: RoundingError[] }): VNode {
  const largest = Math.max(...errors.map(({ perTensor }) => perTensor));
  const cell = (error: number): VNode => (
    <td>
      <Meter text={formatPercent(error, 2)} share={error / largest} />
    </td>
  );
  return (
    <table class="table rounding">
      <thead>
        <tr>
          <th>Precision</th>
          <th>One scale per tensor</th>
          <th>One scale per channel</th>
        </tr>
      </thead>
      <tbody>
        {errors.map(({ bits, perTensor, perChannel }) => (
          <tr key={bits}>
            <td>{bits} bits</td>
            {cell(perTensor)}
            {cell(perChannel)}
          </tr>
        ))}
      </tbody>
    </table>
  );
}

function Details({ path, tensor }: { path: string; tensor: TensorDetail }): VNode {
  const { name, channels, spread, nonFinite } = tensor;
  const hasRanges = spread !== null;
  const showsRounding = hasRanges && !tensor.quantized;
  const rounding = useQuery('roundingErrors', showsRounding ? { path, tensor: name } : undefined);
  return (
    <>
      <Facts
        facts={[
          { label: 'Min', value: formatNumber(tensor.min, 4) },
          { label: 'Max', value: formatNumber(tensor.max, 4) },
          { label: 'Mean', value: formatNumber(tensor.mean) },
          { label: 'Std', value: formatNumber(tensor.std) },
          hasRanges && { label: 'Channel spread', value: withUnit(spread, '×'), hint: SPREAD_HINT },
          { label: 'Outlier', value: withUnit(tensor.outlier, ' σ'), hint: OUTLIER_HINT },
          {
            label: 'Zeros',
            value: formatPercent(tensor.zeros / tensor.matrix.rows / tensor.matrix.columns || 0),
            hint: formatInteger(tensor.zeros),
          },
          { label: 'NaN or infinite', value: formatInteger(nonFinite), alarming: nonFinite > 0 },
        ]}
      />
      {tensor.min === null ? (
        <Notice kind="info">This tensor has no finite values to draw.</Notice>
      ) : (
        <div class="cards">
          {channels.count > 1 && (
            <Card
              title={hasRanges ? 'Channel ranges' : 'Value per channel'}
              caption={channelCaption(channels, hasRanges)}
              wide
            >
              <ChannelBars channels={channels} />
            </Card>
          )}
          <Card title="Values" wide={!hasRanges}>
            <Histograms
              series={[{ label: 'Weights', histogram: tensor.histogram }]}
              quantity="Value"
              counted="Weights"
            />
          </Card>
          {hasRanges && (
            <Card title="Width of the channel ranges">
              <Histograms
                series={[{ label: 'Channels', histogram: channels.ranges }]}
                quantity="Max − min"
                counted="Channels"
              />
            </Card>
          )}
          <Card title="Heatmap" wide>
            <Heatmaps
              matrix={tensor.matrix}
              panes={[
                {
                  title: `${formatInteger(tensor.matrix.rows)} × ${formatInteger(tensor.matrix.columns)}`,
                  scale: 'values',
                },
              ]}
              height={300}
              load={(request, call) =>
                host.request('valueTile', { path, tensor: name, ...request }, call)
              }
            />
          </Card>
          {showsRounding && (
            <Card
              title="Weight error if quantized"
              caption="Relative error of symmetric rounding to nearest. It is not a loss of accuracy."
              wide
            >
              <Loaded query={rounding}>{(errors) => <RoundingTable errors={errors} />}</Loaded>
            </Card>
          )}
        </div>
      )}
    </>
  );
}

export function TensorView({ path, name }: { path: string; name: string }): VNode {
  const detail = useQuery('tensorDetail', { path, tensor: name });
  const { value } = detail;
  return (
    <>
      <PageHeader
        title={name}
        caption={
          value && `${value.dtype} · ${formatShape(value.shape)} · ${formatBytes(value.bytes)}`
        }
      />
      {value?.quantized && (
        <Notice kind="info">
          Quantized to {formatGrid(value.quantized)}. These are the dequantized values of{' '}
          {value.quantized.name}.
        </Notice>
      )}
      <Loaded query={detail}>{(tensor) => <Details path={path} tensor={tensor} />}</Loaded>
    </>
  );
}
