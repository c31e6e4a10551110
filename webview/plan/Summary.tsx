import type { VNode } from 'preact';
import { formatBytes, formatInteger, formatPercent } from '../../src/protocol/format';
import type { MethodInfo } from '../../src/protocol/methods';
import type { Progress } from '../../src/protocol/progress';
import type { QuantizeOutcome, QuantizePreview } from '../../src/protocol/quantize';
import { host } from '../host';
import { IconButton } from '../shared/controls';
import { Facts, Tail, type Fact } from '../shared/layout';
import { shortName } from '../shared/values';
import { ERROR_HINT } from './layerColumns';

/** The figures of a plan, and of its result. */
export function outcomeFacts(
  outcome: QuantizeOutcome & { bytes: number },
  sizeLabel: string,
): Fact[] {
  const { sourceBytes, bytes, error, layers } = outcome;
  const quantized = layers.filter(({ settings }) => settings).length;
  return [
    {
      label: sizeLabel,
      value: `${formatBytes(sourceBytes)} → ${formatBytes(bytes)}`,
      hint: `${formatInteger(bytes)} bytes`,
    },
    { label: 'Of the original', value: formatPercent(bytes / sourceBytes) },
    { label: 'Weight error', value: formatPercent(error, 2), hint: ERROR_HINT },
    {
      label: 'Layers quantized',
      value: `${formatInteger(quantized)} of ${formatInteger(layers.length)}`,
    },
  ];
}

interface Props {
  model: string;
  preview?: QuantizePreview;
  methods: MethodInfo[];
  /** The figures are those of an earlier plan, as this one has a fault. */
  stale: boolean;
  progress?: Progress;
  onError(error: unknown): void;
}

export function Summary({ model, preview, methods, stale, progress, onError }: Props): VNode {
  const used = new Set(preview?.layers.map(({ settings }) => settings?.method));
  const withData = methods.filter(({ id, needs }) => needs.data && used.has(id));
  const plain = ` It is that of plain rounding on the same grid: ${withData.map(({ title }) => title).join(' and ')} runs only when you quantize.`;
  return (
    <header class="plan-summary">
      <div class="subject">
        <h1>
          <Tail text={shortName(model)} title={model} />
        </h1>
        <IconButton
          icon="eye"
          label="Inspect the model"
          onClick={() => void host.request('openModel', { path: model }).catch(onError)}
        />
        <IconButton
          icon="go-to-file"
          label="Open the plan as text"
          onClick={() => void host.request('openPlanAsText', {}).catch(onError)}
        />
      </div>
      {preview && (
        <div class={stale ? 'figures stale' : 'figures'}>
          <Facts facts={outcomeFacts(preview, 'Size')} />
          <p class="muted">
            {stale
              ? 'From the last plan without a fault.'
              : `Weight error is not accuracy.${withData.length > 0 ? plain : ' That is measured on data when you quantize.'}`}
          </p>
        </div>
      )}
      {preview && progress && <progress value={progress.fraction} aria-label={progress.stage} />}
    </header>
  );
}
