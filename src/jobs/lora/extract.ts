// Turns a fine-tune into a LoRA adapter for its base.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import {
  checkDestination,
  destinationOf,
  REPORT_FILE,
  writeAtomically,
} from '../../checkpoint/staging';
import type { Context } from '../../compute/context';
import { sum } from '../../compute/numbers';
import { resolveParameters } from '../../methods/parameters';
import { InputError } from '../../protocol/errors';
import { plural } from '../../protocol/format';
import {
  EXTRACTION_PARAMETERS,
  EXTRACTION_VERSION,
  type ExtractionReport,
  type ExtractionRequest,
} from '../../protocol/lora';
import type { ParameterValues } from '../../protocol/methods';
import { ProgressMeter } from '../../protocol/progress';
import { guardInputs } from '../inputGuard';
import { openModel } from '../models';
import { measureChanges, pairUp } from './changes';
import { extractionCharts, type Spectrum } from './charts';
import { factorize } from './factor';
import { AdapterWriter } from './output';
import { moduleChooser, planExtraction, type ExtractionOptions, type ExtractionPlan } from './plan';
import { remarksOn } from './remarks';

function mostBytes({ factored, whole }: ExtractionPlan, rank: number): number {
  const ofFactors = factored.map(({ tuned: { shape, count } }) => {
    const [rows, columns] = [shape[0], count / shape[0]];
    return 4 * Math.min(rank, rows, columns) * (rows + columns);
  });
  // Factors are written twice.
  return 2 * sum(ofFactors) + sum(whole.map(({ tuned }) => tuned.bytes));
}

export async function extractAdapter(
  request: ExtractionRequest,
  context: Context,
): Promise<ExtractionReport> {
  const started = performance.now();
  const { seed = 0 } = request;
  const parameters = resolveParameters(
    'extract-lora',
    EXTRACTION_PARAMETERS,
    request.parameters ?? {},
  ) as ParameterValues;
  const options = parameters as unknown as ExtractionOptions;
  const destination = destinationOf(request.out, request.force);
  if (destination.kind !== 'folder')
    throw new InputError(
      destination.path,
      'An adapter is a folder, with its config beside its weights.',
      'Name a folder.',
    );
  const base = await openModel(request.base);
  const model = await openModel(request.model, base);
  const inputs = [...model.stamps.keys(), ...base.stamps.keys()];
  checkDestination(destination, inputs);
  const checkInputs = guardInputs(inputs);
  const pairing = pairUp(model, base, options.names);
  const isChosen = moduleChooser(options.modules, pairing.pairs);
  const changes = await measureChanges(pairing.pairs, context);
  const plan = planExtraction(model, pairing, changes, options, isChosen);
  if (plan.factored.length === 0) {
    throw new InputError(
      model.path,
      `None of its ${options.modules === undefined ? '' : 'chosen '}matrices differs from ${base.path}, so there is nothing to factor.`,
      'Check that it is the fine-tune, and that the base is the model it started from.',
    );
  }

  return writeAtomically(
    destination,
    mostBytes(plan, options.rank),
    context.signal,
    async (folder, scratch) => {
      const writer = new AdapterWriter(model, base, plan, scratch);
      const meter = new ProgressMeter(
        'Factoring',
        sum(plan.factored.map(({ tuned }) => tuned.count)),
        context.onProgress,
      );
      const spectra: Spectrum[] = [];
      for (const matrix of plan.factored) {
        const factors = await factorize(matrix, options, seed, context);
        writer.add(matrix, factors);
        const { a, b, keptByRank } = factors;
        spectra.push({
          matrix: {
            name: matrix.name,
            shape: matrix.tuned.shape,
            rank: a.rows,
            change: Math.sqrt(matrix.squared),
            kept: keptByRank[a.rows - 1],
            bytes: a.data.byteLength + b.data.byteLength,
          },
          keptByRank,
        });
        meter.advance(matrix.tuned.count);
      }
      await writer.write(folder, context);
      checkInputs();

      const matrices = spectra.map(({ matrix }) => matrix);
      const whole = plan.whole.map(({ name, tuned }) => ({ name, bytes: tuned.bytes }));
      const lost = [
        ...matrices.map(({ change, kept }) => change ** 2 * (1 - kept)),
        ...plan.leftOut.map(({ squared }) => squared),
      ];
      const { notes, warnings } = remarksOn(model, base, pairing, plan, options);
      const short = matrices.filter(({ kept }) => kept < (options.energy ?? 0) - 1e-6).length;
      if (short > 0)
        notes.push(
          `Rank ${options.rank} is too low for energy=${options.energy} in ${plural(short, 'matrix', 'matrices')}.`,
        );
      const report: ExtractionReport = {
        weightsmith: EXTRACTION_VERSION,
        kind: 'extract-lora',
        model: model.path,
        base: base.path,
        parameters,
        seed,
        matrices,
        whole,
        leftOut: plan.leftOut.map(({ name, reason }) => ({ name, reason })),
        unchanged: plan.unchanged,
        kept: 1 - sum(lost) / sum(changes.map(({ squared }) => squared)),
        bytes: sum([...matrices, ...whole].map(({ bytes }) => bytes)),
        modelBytes: sum(model.tensors.map(({ bytes }) => bytes)),
        charts: extractionCharts(spectra),
        notes,
        warnings,
        output: destination.path,
        seconds: (performance.now() - started) / 1000,
      };
      writeFileSync(join(folder, REPORT_FILE), `${JSON.stringify(report, null, 2)}\n`);
      return report;
    },
  );
}
