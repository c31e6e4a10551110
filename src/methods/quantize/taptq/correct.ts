// Part C: module after module, a low-rank correction for those whose largest outputs are damaged.
import { matrixOf, type Matrix } from '../../../compute/linalg';
import { sum } from '../../../compute/numbers';
import type { Stepper } from '../../../graph/stepper';
import type { HostTensor, Value } from '../../../graph/types';
import { formatBytes, formatList, plural } from '../../../protocol/format';
import { ProgressMeter } from '../../../protocol/progress';
import type { Draft } from '../model/draft';
import type { PlannedLayer } from '../model/types';
import { depthChart, tailChart, type Finding } from './charts';
import { findModules, type Module } from './modules';
import { ROWS_PER_INPUT, type TaptqParameters } from './parameters';
import { fitCorrection } from './regression';
import { notFiniteError, rowsOf } from './rows';
import { outputError, tailError } from './tail';

interface Stacked extends Matrix<Float32Array> {
  /** The shapes that it had, without their last axis. */
  layout: string;
}

/** A value on all examples, with a row per token. */
async function stack(stepper: Stepper, move: 'peek' | 'advance', value: Value): Promise<Stacked> {
  const parts: HostTensor[] = [];
  await stepper[move]([value], (values) => void parts.push(values[value]));
  const data = new Float32Array(sum(parts.map((part) => part.data.length)));
  let filled = 0;
  for (const part of parts) {
    data.set(part.data as Float32Array, filled);
    filled += part.data.length;
  }
  const { columns } = rowsOf(parts[0]);
  const layout = parts.map(({ shape }) => shape.slice(0, -1)).join(';');
  return { ...matrixOf(data.length / columns, columns, data), layout };
}

interface Damage {
  module: Module;
  tail: number;
  error: number;
}

/** Of each module, before any is corrected. */
async function measureDamage(draft: Draft, modules: Module[], rho: number): Promise<Damage[]> {
  const [float, quantized] = [draft.stepper('float'), draft.stepper('quantized')];
  const meter = new ProgressMeter('Measuring modules', modules.length, draft.context.onProgress);
  const damages: Damage[] = [];
  for (const module of modules) {
    const wanted = (await stack(float, 'advance', module.output)).data;
    const found = (await stack(quantized, 'advance', module.output)).data;
    const error = outputError(wanted, found);
    if (!Number.isFinite(error)) throw notFiniteError(draft, `The output of ${module.label}`);
    damages.push({ module, tail: tailError(wanted, found, rho), error });
    meter.advance(1);
  }
  return damages;
}

export async function correctModules(
  draft: Draft,
  layers: PlannedLayer[],
  parameters: TaptqParameters,
): Promise<void> {
  const { rho, tau, worst, rank } = parameters;
  const ours = new Set(layers.map(({ name }) => name));
  const modules = findModules(draft.graph, draft.model.layers).filter((module) =>
    module.layers.some(({ name }) => ours.has(name)),
  );
  if (modules.length === 0) {
    draft.notes.push('Nothing was corrected: no layer of taptq is in an attention or MLP module.');
    return;
  }
  const damages = await measureDamage(draft, modules, rho);
  const worstOnes = damages.toSorted((a, b) => b.tail - a.tail).slice(0, worst);

  // Its inputs come from the draft and its targets from the float model, so earlier errors count too.
  const [float, quantized] = [draft.stepper('float'), draft.stepper('quantized')];
  const meter = new ProgressMeter('Correcting modules', modules.length, draft.context.onProgress);
  const findings: Finding[] = [];
  const misshapen: string[] = [];
  let scarce: Stacked | undefined;
  for (const damage of damages) {
    const { label, input, output } = damage.module;
    const inputs = await stack(quantized, 'advance', input);
    const wanted = await stack(float, 'advance', output);
    let found = (await stack(quantized, 'peek', output)).data;
    const tail = tailError(wanted.data, found, rho);
    const isChosen = worst === undefined ? tail > tau : worstOnes.includes(damage);
    const isCorrected = isChosen && inputs.layout === wanted.layout;
    if (isCorrected) {
      const errors = { ...wanted, data: wanted.data.map((value, at) => value - found[at]) };
      const fitted = await fitCorrection(draft.context, inputs, errors, parameters);
      draft.corrections.push({ input, output, ...fitted });
      found = (await stack(quantized, 'advance', output)).data;
      if (inputs.rows < ROWS_PER_INPUT * inputs.columns) scarce = inputs;
    } else if (isChosen) misshapen.push(label);
    const widths = [inputs.columns, wanted.columns];
    findings.push({
      label,
      tail: worst === undefined ? tail : damage.tail,
      isCorrected,
      bytes: 4 * (Math.min(rank, ...widths) * sum(widths) + wanted.columns),
      errorBefore: damage.error,
      errorAfter: outputError(wanted.data, found),
    });
    meter.advance(1);
  }

  draft.charts.push(tailChart(findings, parameters), depthChart(findings));
  const added = findings.flatMap(({ isCorrected, bytes }) => (isCorrected ? bytes : []));
  draft.notes.push(
    added.length > 0
      ? `Corrected ${added.length} of ${plural(modules.length, 'module')}, which adds ${formatBytes(sum(added))} to the planned size.`
      : `Corrected none of ${plural(modules.length, 'module')}. A lower tau, or worst, corrects more.`,
  );
  if (misshapen.length > 0)
    draft.notes.push(
      `Not corrected, since input and output differ in their tokens: ${formatList(misshapen, 3)}.`,
    );
  if (scarce)
    draft.warnings.push(
      `Corrections with ${scarce.columns} inputs were fitted to ${plural(scarce.rows, 'token')}, and may fit noise below ${ROWS_PER_INPUT * scarce.columns}. Give more data, or raise samples and examples.`,
    );
}
