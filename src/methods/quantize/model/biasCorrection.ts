// Shifts each bias so that the layer's mean output is the float model's again, first layer first.
import type { HostTensor } from '../../../graph/types';
import { formatList, plural } from '../../../protocol/format';
import { ProgressMeter } from '../../../protocol/progress';
import { productsOf } from '../../model/layers';
import type { Use } from '../../model/types';
import type { Draft } from './draft';

class ChannelMeans {
  private sums?: Float64Array;
  private count = 0;

  constructor(private readonly use: Use) {}

  add({ shape, data }: HostTensor): void {
    const channels = shape[this.use.node.op === 'MatMul' ? shape.length - 1 : 1];
    const inner = this.use.node.op === 'MatMul' ? 1 : data.length / shape[0] / channels;
    const [sums, values] = [(this.sums ??= new Float64Array(channels)), data as Float32Array];
    for (let at = 0; at < values.length;) {
      for (let channel = 0; channel < channels; channel++) {
        let sum = 0;
        for (const end = at + inner; at < end; at++) sum += values[at];
        sums[channel] += sum;
      }
    }
    this.count += values.length / channels;
  }

  of(channel: number): number {
    return (this.sums?.[channel] ?? 0) / this.count;
  }
}

export async function correctBiases(draft: Draft): Promise<void> {
  const products = draft.layers.flatMap((layer) =>
    productsOf(layer).map((use) => ({ layer, use })),
  );
  const place = new Map(draft.graph.nodes.map((node, index) => [node, index]));
  const biased = products
    .flatMap(({ use }) => (use.bias === undefined ? [] : { ...use, bias: use.bias }))
    .sort((a, b) => (place.get(a.node) ?? 0) - (place.get(b.node) ?? 0));
  const meter = new ProgressMeter('Correcting biases', 2 * biased.length, draft.context.onProgress);

  const wanted = biased.map((use) => new ChannelMeans(use));
  // The Add after a MatMul is not part of what is measured, so only the change of a bias counts.
  await draft.stepper('float').peek(
    biased.map(({ output }) => output),
    (values) => {
      biased.forEach(({ output }, index) => wanted[index].add(values[output]));
      meter.advance(biased.length / draft.examples.length);
    },
  );

  const stepper = draft.stepper('quantized');
  for (const [index, use] of biased.entries()) {
    const found = new ChannelMeans(use);
    await stepper.advance([use.input]);
    await stepper.peek([use.output], (values) => found.add(values[use.output]));
    const bias = draft
      .biasOf(use)
      ?.map((value, channel) => value + wanted[index].of(channel) - found.of(channel));
    if (bias?.every(Number.isFinite)) draft.setBias(use.bias, bias);
    else
      draft.warnings.push(
        `The bias "${use.bias}" was not corrected: the layer's output is not finite.`,
      );
    meter.advance(1);
  }
  const without = products
    .filter(({ use }) => use.bias === undefined)
    .map(({ layer }) => layer.module);
  draft.notes.push(`${plural(biased.length, 'bias', 'biases')} corrected.`);
  if (without.length > 0)
    draft.notes.push(`These layers have no bias to correct: ${formatList(without)}.`);
}
