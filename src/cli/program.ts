// The command line's grammar.
import { Command, InvalidArgumentError, Option } from 'commander';
import { version } from '../../package.json';
import type { Context } from '../compute/context';
import { methodCatalog } from '../jobs/catalog';
import { LAYER_OPTIONS } from '../jobs/quantize/options';
import { SPARSITY_OPTIONS } from '../jobs/rework/options';
import {
  DATA_OPTIONS,
  EVALUATION_OPTIONS,
  FISHER_SAMPLES,
  ROUTE_OPTIONS,
} from '../jobs/running/options';
import type { Share } from '../jobs/writing';
import { resolveParameters } from '../methods/parameters';
import { EXPERT_PARAMETERS } from '../protocol/experts';
import { EXTRACTION_PARAMETERS } from '../protocol/lora';
import type { ParameterSpec, ParameterValues } from '../protocol/methods';
import type { LayerRule, ReworkKind } from '../protocol/recipe';
import * as commands from './commands';
import {
  parameterTable,
  renderMergeMethods,
  renderQuantizeMethods,
  renderReworkMethods,
} from './renderMethods';
import { run } from './run';
import { copySample } from './sample';

export type Job = (context: Context) => commands.Output | Promise<commands.Output>;

const MOST_THREADS = 256;

function wholeNumber(min: number, max: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    throw new InvalidArgumentError(`Give a whole number from ${min} to ${max}.`);
  };
}

const partCount = wholeNumber(1, 100_000);

function shareOf(text: string): Share {
  const [, own, all] = /^(\d+)\/(\d+)$/.exec(text) ?? [];
  if (own === undefined) throw new InvalidArgumentError('Write it as K/N, as in 3/8.');
  const count = partCount(all);
  return { index: wholeNumber(1, count)(own) - 1, count };
}

const SIZE_UNITS: Record<string, number> = { '': 1, K: 1e3, M: 1e6, G: 1e9, B: 1e9 };

/** As mergekit writes sizes, where B is a billion. */
function byteCount(text: string): number {
  const [, amount, unit = ''] = /^(\d+(?:\.\d+)?)([KMG]B?|B)?$/.exec(text.toUpperCase()) ?? [];
  const bytes = Math.round(Number(amount) * SIZE_UNITS[unit.charAt(0)]);
  if (bytes >= 1) return bytes;
  throw new InvalidArgumentError('Give a number of bytes, with K, M or B (a billion) after it.');
}

function assignment(text: string, earlier: ParameterValues = {}): ParameterValues {
  const [, name, value] = /^([^=]+)=(.*)$/s.exec(text) ?? [];
  if (name === undefined) throw new InvalidArgumentError('Write it as name=value.');
  // Typed as YAML would, so that the recorded recipe reads like one written by hand.
  const isNumber = value.trim() !== '' && String(Number(value)) === value;
  return {
    ...earlier,
    [name.trim()]: isNumber ? Number(value) : value === 'true' || (value !== 'false' && value),
  };
}

const QUANTIZE_RULE: ParameterSpec[] = [
  ...LAYER_OPTIONS,
  { name: 'method', help: '', type: 'text' },
  { name: 'keep', help: '', type: 'boolean' },
];

/** Names may hold colons, and settings never do. */
function ruleOf(text: string, specs: ParameterSpec[]): LayerRule {
  const [, match, list] = /^(.+):([^:]+=[^:]+)$/s.exec(text) ?? [];
  if (match === undefined)
    throw new InvalidArgumentError('Write it as pattern:name=value,name=value.');
  const settings = list
    .split(',')
    .reduce<ParameterValues>((earlier, item) => assignment(item, earlier), {});
  const typed = resolveParameters('a layer', specs, settings);
  return {
    match,
    ...Object.fromEntries(
      Object.keys(settings).map((name) => [name, name === 'clip' ? settings.clip : typed[name]]),
    ),
  };
}

function repeated(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

export function buildProgram(
  perform: (options: commands.CommonOptions, job: Job) => Promise<void>,
): Command {
  const program = new Command('weightsmith')
    .description(
      'Inspect, compare, merge, quantize, prune, distill and evaluate safetensors and ONNX checkpoints.',
    )
    .version(version)
    .option('--json', 'print the result as JSON')
    .option('--set <name=value>', 'set a parameter; may be repeated', assignment)
    .option('--seed <n>', 'seed for anything random', wholeNumber(0, Number.MAX_SAFE_INTEGER))
    .option(
      '--threads <n>',
      'compute threads (default: the cores, at most 8)',
      wholeNumber(1, MOST_THREADS),
    )
    .option('--force', 'replace an earlier output')
    .configureHelp({ showGlobalOptions: true })
    .addHelpText(
      'after',
      '\nA model is a .safetensors or .onnx file, a shard index, a folder, or a name in the local\nHugging Face cache. MODEL+ADAPTER applies a LoRA adapter to it.',
    )
    .exitOverride();

  /** `job` gets the command's operands and its options, the common ones included. */
  function define<Options extends commands.CommonOptions>(
    usage: string,
    description: string,
    job: (operands: string[], options: Options, context: Context) => ReturnType<Job>,
  ): Command {
    const command = program.command(usage).description(description);
    return command.action(() => {
      const options = command.optsWithGlobals<Options>();
      return perform(options, (context) => job(command.args, options, context));
    });
  }
  const DATA = ['--data <path>', 'a file or folder of examples'] as const;
  const OUT = ['--out <path>', 'a .safetensors or .onnx file, or else a folder'] as const;

  define(
    'inspect <model>',
    "list a model's tensors, or describe one",
    ([model], options, context) => commands.inspect(model, options, context),
  ).option('--tensor <name>', 'show the statistics and channel ranges of this tensor');

  define(
    'conflicts <expert...>',
    "count where the experts' changes have opposite signs",
    commands.conflicts,
  )
    .requiredOption('--base <model>', 'the model the experts were fine-tuned from')
    .addHelpText(
      'after',
      '\nChanges are untrimmed unless you --set density, which trims them as TIES does.',
    );

  define(
    'diff <a> <b>',
    'compare A with the reference B, tensor by tensor',
    ([a, b], options, context) => commands.diff(a, b, options, context),
  ).option('--base <model>', 'also compare their changes from this model');

  define('merge <expert...>', 'merge fine-tuned models', commands.merge)
    .requiredOption('--method <id>', 'one of the methods below')
    .option('--base <model>', 'the model the experts were fine-tuned from')
    .requiredOption(...OUT)
    .option('--fisher <file>', 'Fisher values; once per expert, in order', repeated)
    .option('--data <path>', 'examples to learn from, tune on and score; once per expert', repeated)
    .option('--test-data <path>', 'examples for accuracy alone; once per expert', repeated)
    .addHelpText('after', () => `\n${renderMergeMethods(methodCatalog())}`);

  // Later rules win, so the two flags fill one list in the order they are given.
  const rules: LayerRule[] = [];
  define<commands.StepOptions>(
    'quantize <model>',
    'round a model to fewer bits',
    ([model], options, context) => commands.quantize(model, options, rules, context),
  )
    .requiredOption('--method <id>', 'one of the methods below')
    .requiredOption(...OUT)
    .option(
      '--data <path>',
      'examples to calibrate on; accuracy is measured on the half that is left',
    )
    .option('--test-data <path>', 'examples for accuracy alone')
    .option(
      '--layer <pattern:settings>',
      "settings for some layers, as in '*.attention.*:bits=4,clip=mse'; may be repeated",
      (text) => rules.push(ruleOf(text, QUANTIZE_RULE)),
    )
    .option('--keep <pattern>', 'leave these layers in float; may be repeated', (match) =>
      rules.push({ match, keep: true }),
    )
    .addHelpText('after', () => `\n${renderQuantizeMethods(methodCatalog())}`);

  const defineRework = (kind: ReworkKind, operand: string, description: string): Command =>
    define<commands.StepOptions>(`${kind} <${operand}>`, description, ([model], options, context) =>
      commands.rework(kind, model, options, rules, context),
    )
      .requiredOption('--method <id>', 'one of the methods below')
      .requiredOption(...OUT)
      .option(
        '--data <path>',
        'examples to learn from; accuracy is measured on those that are left',
      )
      .option('--test-data <path>', 'examples for accuracy alone')
      .addHelpText('after', () => `\n${renderReworkMethods(methodCatalog(), [kind])}`);
  defineRework('prune', 'model', "zero a model's weights, or remove its channels")
    .option(
      '--layer <pattern:settings>',
      "a sparsity for some layers, as in '*.attention.*:sparsity=0.3'; may be repeated",
      (text) => rules.push(ruleOf(text, SPARSITY_OPTIONS)),
    )
    .option('--keep <pattern>', 'leave these layers whole; may be repeated', (match) =>
      rules.push({ match, keep: true }),
    );
  defineRework('distill', 'teacher', 'train a smaller model to answer as this one does').option(
    '--student <model>',
    'the model that learns (default: a narrowed copy of the teacher)',
  );
  defineRework(
    'adapt',
    'model',
    'advanced: train a model further, or change it as a small one changed',
  );

  define('run <recipe> [sbatch-option...]', "run a recipe, ours or mergekit's", run)
    .requiredOption(...OUT)
    .option('--out-shard-size <size>', 'the most bytes in one file, as in 500M or 5B', byteCount)
    .addOption(
      new Option('--part <K/N>', 'do one share of the shards or candidates; safe to repeat')
        .argParser(shareOf)
        .conflicts(['join', 'slurm']),
    )
    .addOption(
      new Option('--join <N>', 'check the N parts and write the output')
        .argParser(partCount)
        .conflicts('slurm'),
    )
    .option('--slurm', 'submit the parts and the join to Slurm; options after -- go to sbatch')
    .option('--parts <N>', 'how many parts to submit (default: at most 16)', partCount);

  define<Parameters<typeof commands.evaluate>[1]>(
    'evaluate <model>',
    'run a model on data and score it',
    ([model], options, context) => commands.evaluate(model, options, context),
  )
    .requiredOption(...DATA)
    .option('--against <model>', 'a reference to compare with')
    .addOption(
      new Option('--format <format>', 'print the table as CSV or Markdown').choices(['csv', 'md']),
    )
    .addHelpText('after', () => `\n${parameterTable(EVALUATION_OPTIONS)}`);

  define<Parameters<typeof commands.fisher>[1]>(
    'fisher <model>',
    "compute a model's Fisher values on labelled data",
    ([model], options, context) => commands.fisher(model, options, context),
  )
    .requiredOption(...DATA)
    .requiredOption('--out <file>', 'a .safetensors file')
    .addHelpText('after', () => `\n${parameterTable([FISHER_SAMPLES, ...DATA_OPTIONS])}`);

  define<Parameters<typeof commands.extractLora>[1]>(
    'extract-lora <model>',
    'turn a fine-tune into a LoRA adapter',
    ([model], options, context) => commands.extractLora(model, options, context),
  )
    .requiredOption('--base <model>', 'the model it was fine-tuned from')
    .requiredOption('--out <folder>', 'where the adapter goes')
    .addHelpText('after', () => `\n${parameterTable(EXTRACTION_PARAMETERS)}`);

  define<Parameters<typeof commands.experts>[1]>(
    'experts <model>',
    'describe the experts of a mixture-of-experts model, or merge them into a dense one',
    ([model], options, context) => commands.experts(model, options, context),
  )
    .option('--base <model>', 'the dense model it was grown from')
    .option('--out <folder>', 'also write a dense model')
    .addHelpText('after', () => `\n${parameterTable(EXPERT_PARAMETERS)}`);

  define<Parameters<typeof commands.route>[1]>(
    'route <bundle>',
    'run a MASS bundle on examples of unknown tasks',
    ([bundle], options, context) => commands.route(bundle, options, context),
  )
    .requiredOption(...DATA)
    .addHelpText('after', () => `\n${parameterTable(ROUTE_OPTIONS)}`);

  define<Parameters<typeof commands.exportBundle>[1]>(
    'export-bundle <bundle>',
    'write a MASS bundle as a routed ONNX graph, or some of its experts as a static checkpoint',
    ([bundle], options, context) => commands.exportBundle(bundle, options, context),
  )
    .requiredOption(...OUT)
    .option(
      '--expert <name>',
      'merge this expert into a static checkpoint; may be repeated',
      repeated,
    );

  define(
    'sample <folder>',
    'copy a small model and its experts there, to try the commands on',
    ([folder], _, context) => copySample(folder, context),
  );

  define('methods', 'list the methods and their parameters', (_, options) =>
    commands.methods(options),
  );
  return program;
}
