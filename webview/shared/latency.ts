import { formatNumber, plural } from '../../src/protocol/format';
import type { Latency } from '../../src/protocol/quantize';
import type { Fact } from './layout';

export function latencyFact(latency?: Latency): Fact | undefined {
  return (
    latency && {
      label: 'Measured latency',
      value: `${formatNumber(latency.sourceMs)} ms → ${formatNumber(latency.outputMs)} ms`,
    }
  );
}

export function describeLatency({ input, threads }: Latency): string {
  return `Latency is the median time of one batch (${input}) in onnxruntime, on ${plural(threads, 'CPU thread')} of the machine that ran this. Other machines and runtimes differ.`;
}
