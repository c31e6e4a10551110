// An adapter's folder, as PEFT writes and loads it.
import { appendFileSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { copyTensor } from '../../checkpoint/copy';
import { withFile } from '../../checkpoint/files';
import { sinkOf } from '../../checkpoint/layout';
import { ADAPTER_CONFIG_FILE, ADAPTER_FILE } from '../../checkpoint/lora/config';
import { ADAPTER_PREFIX } from '../../checkpoint/lora/contents';
import {
  CLASS_OF_TASK,
  HEAD_SETTINGS_KEY,
  headSettingsIn,
} from '../../checkpoint/lora/modelConfig';
import { endsWithModule } from '../../checkpoint/lora/patterns';
import { EXTRACTION_METADATA_KEY } from '../../checkpoint/lora/view';
import { INDEX_FILE, layOutSafetensors, WEIGHTS_FILE } from '../../checkpoint/safetensors/write';
import type { Checkpoint, TensorShape, TensorSource } from '../../checkpoint/types';
import { mapConcurrently, runOn, type Context } from '../../compute/context';
import { elementCount } from '../../compute/dtypes';
import { EXTRACTION_VERSION } from '../../protocol/lora';
import { copyFiles, TOKENIZER_FILES } from '../sideFiles';
import type { Factors } from './factor';
import type { ExtractionPlan, Factored } from './plan';
import { isHead, moduleOf } from './roles';

const IN_HUB_CACHE = /models--([^\\/]+)[\\/]snapshots[\\/]([^\\/]+)$/;

function baseFields({ path, folder }: Checkpoint): Record<string, unknown> {
  const isFolderModel = [WEIGHTS_FILE, INDEX_FILE].some((name) => path === join(folder, name));
  const [, repository, revision] = (isFolderModel && IN_HUB_CACHE.exec(folder)) || [];
  return {
    base_model_name_or_path: repository?.replace('--', '/') ?? (isFolderModel ? folder : path),
    revision: revision ?? null,
  };
}

function taskOf({ config }: Checkpoint, { whole }: ExtractionPlan): string | null {
  const architecture = String(config?.architectures);
  if (/(ForCausalLM|LMHeadModel)$/.test(architecture)) return 'CAUSAL_LM';
  const [task] = [...CLASS_OF_TASK].find(([, ending]) => architecture.endsWith(ending)) ?? [];
  return task && whole.some(({ name }) => isHead(name)) ? task : null;
}

/** A matrix's rank is known only once it is factored, so factors wait in a file until all are. */
export class AdapterWriter {
  private readonly waiting: (TensorShape & { offset: number })[] = [];
  private readonly ranks = new Map<string, number>();
  private readonly spill: string;
  private spilled = 0;

  constructor(
    private readonly model: Checkpoint,
    private readonly base: Checkpoint,
    private readonly plan: ExtractionPlan,
    scratch: string,
    /** By default each matrix's alpha is its rank, so that its factors are scaled by 1. */
    private readonly alpha?: number,
  ) {
    mkdirSync(scratch, { recursive: true });
    this.spill = join(scratch, 'factors');
  }

  add({ name, tuned: { shape }, ofEmbedding }: Factored, { a, b }: Pick<Factors, 'a' | 'b'>): void {
    const module = moduleOf(name);
    const kernel = shape.slice(2);
    this.ranks.set(module, a.rows);
    for (const [letter, { data }, factorShape] of [
      ['A', a, [a.rows, a.columns / elementCount(kernel), ...kernel]],
      ['B', b, [b.rows, b.columns, ...kernel.map(() => 1)]],
    ] as const) {
      const part = ofEmbedding ? `lora_embedding_${letter}` : `lora_${letter}.weight`;
      const entry = { name: `${ADAPTER_PREFIX}${module}.${part}`, shape: [...factorShape] };
      this.waiting.push({ ...entry, dtype: 'F32', offset: this.spilled });
      appendFileSync(this.spill, new Uint8Array(data.buffer));
      this.spilled += data.byteLength;
    }
  }

  async write(folder: string, context: Context): Promise<void> {
    const { spill: path, model } = this;
    const stamp = withFile(path, (file) => file.stamp);
    const entries: (TensorShape & { source: TensorSource })[] = [
      ...this.waiting.map(({ name, dtype, shape, offset }) => ({
        name,
        dtype,
        shape,
        source: {
          tensor: name,
          path,
          dtype,
          count: elementCount(shape),
          storage: { offset, stamp },
        },
      })),
      ...this.plan.whole.map(({ name, tuned }) => ({
        name:
          ADAPTER_PREFIX +
          (this.ranks.has(moduleOf(name)) ? name.replace(/[^.]*$/, 'base_layer.$&') : name),
        dtype: tuned.dtype,
        shape: tuned.shape,
        source: tuned.source(),
      })),
    ];
    const metadata = new Map([
      [EXTRACTION_METADATA_KEY, String(EXTRACTION_VERSION)],
      [HEAD_SETTINGS_KEY, JSON.stringify(headSettingsIn(model.config))],
    ]);
    const sinks = layOutSafetensors(join(folder, ADAPTER_FILE), entries, metadata);
    await mapConcurrently(context, entries, ({ name, source }, inner) =>
      runOn(inner, copyTensor, { source, sink: sinkOf(sinks, name) }),
    );
    writeFileSync(join(folder, ADAPTER_CONFIG_FILE), `${JSON.stringify(this.config(), null, 2)}\n`);
    copyFiles(model, TOKENIZER_FILES, folder);
  }

  private config(): Record<string, unknown> {
    const { model, plan, ranks } = this;
    const modules = [...ranks.keys()];
    const rank = [...ranks.values()].reduce((a, b) => Math.max(a, b));
    const patternFor = (module: string): string =>
      (modules.some((other) => other !== module && endsWithModule(other, module)) ? '^' : '') +
      module.replace(/[^\w.]/g, '\\$&');
    const pattern = Object.fromEntries(
      [...ranks]
        .filter(([, own]) => own !== rank)
        .map(([module, own]) => [patternFor(module), own]),
    );
    const biased = plan.whole
      .filter(({ name }) => name.endsWith('.bias') && !isHead(name))
      .map(({ name }) => moduleOf(name))
      .filter((module) => !plan.savedModules.includes(module));
    const task = taskOf(model, plan);
    const architecture: unknown = [model.config?.architectures].flat()[0];
    return {
      peft_type: 'LORA',
      task_type: task,
      ...baseFields(this.base),
      auto_mapping:
        !task && architecture
          ? { base_model_class: architecture, parent_library: 'transformers' }
          : null,
      inference_mode: true,
      r: rank,
      lora_alpha: this.alpha ?? rank,
      rank_pattern: pattern,
      alpha_pattern: pattern,
      target_modules: modules,
      fan_in_fan_out: plan.factored.some(({ tuned }) => tuned.channelAxis === 1),
      bias:
        biased.length === 0
          ? 'none'
          : biased.every((module) => ranks.has(module))
            ? 'lora_only'
            : 'all',
      modules_to_save: plan.savedModules.length > 0 ? plan.savedModules : null,
    };
  }
}
