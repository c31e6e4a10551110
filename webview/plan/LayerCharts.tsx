// One layer's weights under the grid that the plan gives it.
import type { VNode } from 'preact';
import type { PlanRequest } from '../../src/protocol/api';
import { formatNumber, formatPercent, plural } from '../../src/protocol/format';
import type { LayerGrid } from '../../src/protocol/quantize';
import { ChannelRanges } from '../charts/ChannelRanges';
import { ChartCards } from '../charts/ChartCard';
import { Histograms } from '../charts/Histograms';
import { FEWEST_LEVELS, levelsAcross, levelsPerBar } from '../charts/levels';
import { categoryColour } from '../charts/theme';
import { Card, Loaded, Tail } from '../shared/layout';
import { useQuery } from '../shared/useQuery';

const HEIGHT = 190;
const KEPT = 'Kept in float, so there is no grid.';

function GridCharts({ layer }: { layer: LayerGrid }): VNode {
  const { name, min, max, grid, histogram } = layer;
  const step = (bar: number): number =>
    grid ? (grid.high[bar] - grid.low[bar]) / Math.max(1, grid.count - 1) : 0;
  // Less is asked of a grid that has few levels to give.
  const fewest = Math.min(FEWEST_LEVELS, (grid?.count ?? 0) / 4 + 1);
  const starved = (bar: number): boolean =>
    max[bar] > min[bar] && max[bar] - min[bar] < (fewest - 1) * step(bar);
  return (
    <div class="cards">
      <Card
        title="Channel ranges under the grid"
        caption={
          <Tail
            text={
              grid
                ? `${plural(grid.count, 'level')}. ${grid.starved > 0 ? `Orange: ${plural(grid.starved, 'channel')} with` : 'No channel has'} fewer than ${fewest}.`
                : KEPT
            }
          />
        }
      >
        <ChannelRanges
          label={`Channel ranges of ${name}`}
          min={min}
          max={max}
          shared={layer}
          span={grid ? [Math.min(...grid.low), Math.max(...grid.high)] : undefined}
          height={HEIGHT}
          inputs={[layer]}
          colourOf={(theme, bar) => `${categoryColour(theme, Number(starved(bar)))}b0`}
          noteOf={(bar) => (grid ? [`Step ${formatNumber(step(bar))}`] : [])}
          overlay={grid ? (theme) => levelsPerBar(theme, grid) : undefined}
        />
      </Card>
      <Card
        title="Values under the grid"
        caption={
          <Tail
            text={
              grid
                ? `${new Set(grid.high).size > 1 ? 'The median grid; all together clip' : 'It clips'} ${formatPercent(grid.clipped, 2)} of the weights.`
                : KEPT
            }
          />
        }
      >
        <Histograms
          series={[{ label: 'Weights', histogram }]}
          quantity="Value"
          counted="Weights"
          height={HEIGHT}
          span={grid ? [Math.min(...grid.levels), Math.max(...grid.levels)] : undefined}
          overlay={grid ? (theme) => levelsAcross(theme, grid.levels) : undefined}
        />
      </Card>
      <ChartCards charts={layer.charts} />
    </div>
  );
}

export function LayerCharts({ request, layer }: { request: PlanRequest; layer: string }): VNode {
  const query = useQuery('layerGrid', { ...request, layer }, true);
  return (
    <div class="layer-charts">
      <Loaded query={query}>{(grid) => <GridCharts layer={grid} />}</Loaded>
    </div>
  );
}
