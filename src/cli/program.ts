// The command line's grammar.
import { Command, Option } from 'commander';
import { version } from '../../package.json';
import type { Context } from '../compute/context';
import { methodCatalog } from '../jobs/catalog';
import { SPARSITY_OPTIONS } from '../jobs/rework/options';
import {
  DATA_OPTIONS,
  EVALUATION_OPTIONS,
  FISHER_SAMPLES,
  ROUTE_OPTIONS,
} from '../jobs/running/options';
import { EXPERT_PARAMETERS } from '../protocol/experts';
import { EXTRACTION_PARAMETERS } from '../protocol/lora';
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
import {
  assignment,
  byteCount,
  partCount,
  QUANTIZE_RULE,
  repeated,
  ruleOf,
  shareOf,
  wholeNumber,
} from './values';

export type Job = (context: Context) => commands.Output | Promise<commands.Output>;

const MOST_THREADS = 256;

/** `job` gets the command's operands and its options, the common ones included. */
type Define = <Options extends commands.CommonOptions>(
  usage: string,
  description: string,
  job: (operands: string[], options: Options, context: Context) => ReturnType<Job>,
) => Command;

const DATA = ['--data <path>', 'a file or folder of examples'] as const;
const OUT = ['--out <path>', 'a .safetensors or .onnx file, or else a folder'] as const;

function defineInspecting(define: Define): void {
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
}

function defineMerging(define: Define): void {
  define('merge <expert...>', 'merge fine-tuned models', commands.merge)
    .requiredOption('--method <id>', 'one of the methods below')
    .option('--base <model>', 'the model the experts were fine-tuned from')
    .requiredOption(...OUT)
    .option('--fisher <file>', 'Fisher values; once per expert, in order', repeated)
    .option('--data <path>', 'examples to learn from, tune on and score; once per expert', repeated)
    .option('--test-data <path>', 'examples for accuracy alone; once per expert', repeated)
    .addHelpText('after', () => `\n${renderMergeMethods(methodCatalog())}`);
}

function defineCompressing(define: Define): void {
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
}

function defineRunning(define: Define): void {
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
}

function defineTools(define: Define): void {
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

  const define: Define = (usage, description, job) => {
    const command = program.command(usage).description(description);
    return command.action(() => {
      const options = command.optsWithGlobals<Parameters<typeof job>[1]>();
      return perform(options, (context) => job(command.args, options, context));
    });
  };
  defineInspecting(define);
  defineMerging(define);
  defineCompressing(define);
  defineRunning(define);
  defineTools(define);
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
