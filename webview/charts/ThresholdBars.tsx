// Bars with a line across them, to see what another value of a parameter would choose.
import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { BarChart } from '../../src/protocol/charts';
import { formatBytes, formatInteger } from '../../src/protocol/format';
import { Bars, type BarsFrame } from './Bars';

const KEY_STEPS = 50;

type Threshold = NonNullable<BarChart['threshold']>;

export function ThresholdBars({
  chart,
  threshold,
}: {
  chart: BarChart;
  threshold: Threshold;
}): VNode {
  const [value, setValue] = useState(threshold.value);
  const [frame, setFrame] = useState<BarsFrame>();
  const chosen = chart.values.map((each) => each > value);
  const bytes = threshold.bytes.reduce((total, cost, bar) => total + (chosen[bar] ? cost : 0), 0);
  const summary = `${formatInteger(chosen.filter(Boolean).length)} of ${formatInteger(chosen.length)} chosen, adding ${formatBytes(bytes)}`;

  function line({ left, top, width, height, min, max }: BarsFrame): VNode {
    const moveTo = (next: number): void =>
      setValue(Number(Math.max(min, Math.min(max, next)).toPrecision(3)));
    const follow = (event: PointerEvent & { currentTarget: HTMLElement }): void => {
      const across =
        event.clientX - (event.currentTarget.parentElement?.getBoundingClientRect().left ?? 0);
      moveTo(min + ((across - left) / width) * (max - min));
    };
    const onKeyDown = (event: KeyboardEvent): void => {
      const steps: Record<string, number> = {
        ArrowRight: 1,
        ArrowUp: 1,
        ArrowLeft: -1,
        ArrowDown: -1,
        PageUp: 5,
        PageDown: -5,
        End: KEY_STEPS,
        Home: -KEY_STEPS,
      };
      if (!(event.key in steps)) return;
      event.preventDefault();
      moveTo(value + (steps[event.key] * (max - min)) / KEY_STEPS);
    };
    return (
      <div
        class="threshold-line"
        role="slider"
        tabIndex={0}
        aria-label={threshold.parameter}
        aria-valuemin={min}
        aria-valuemax={max}
        aria-valuenow={value}
        aria-valuetext={`${value}: ${summary}`}
        style={{
          left: `${left + ((value - min) / (max - min)) * width}px`,
          top: `${top}px`,
          height: `${height}px`,
        }}
        onKeyDown={onKeyDown}
        onPointerDown={(event) => event.currentTarget.setPointerCapture(event.pointerId)}
        onPointerMove={(event) =>
          event.currentTarget.hasPointerCapture(event.pointerId) && follow(event)
        }
      />
    );
  }

  return (
    <>
      <p class="threshold-readout">
        <strong>{summary}</strong>
        <span>
          {value === threshold.value ? 'with' : 'if you set'}{' '}
          <code>
            {threshold.parameter}={Number(value.toPrecision(6))}
          </code>
        </span>
        {value === threshold.value ? (
          <span class="muted">Drag the line to try another value.</span>
        ) : (
          <button class="link" onClick={() => setValue(threshold.value)}>
            Put it back
          </button>
        )}
      </p>
      <div class="threshold">
        <Bars chart={chart} atLeast={threshold.value} chosen={chosen} onFrame={setFrame} />
        {frame && line(frame)}
      </div>
    </>
  );
}
