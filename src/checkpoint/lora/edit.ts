// Makes an adapter's changes to the base's tensors, in the order in which PEFT loads and merges them.
import { isFloat } from '../../compute/dtypes';
import { InputError } from '../../protocol/errors';
import { formatShape } from '../../protocol/format';
import { haveSameBytes } from '../copy';
import { inputEmbedding, isOutputEmbedding, sameShape } from '../names';
import type { Checkpoint, Tensor } from '../types';
import type { AdapterConfig } from './config';
import type { AdapterContents, ModuleFactors } from './contents';
import { namingOf, type Naming } from './naming';
import { inPlaceOf, isInputMajor, withAddedBias, withFactors } from './tensors';

const LANGUAGE_HEAD = 'lm_head.weight';
const BIAS_PER_TOKEN = /(^|\.)(lm_head|predictions|decoder|vocab_projector)\.bias$/;

export class Edit {
  /** By the base's names, or the adapter's for what is new. Their own names are not yet these. */
  readonly tensors: Map<string, Tensor>;
  readonly naming: Naming;
  readonly warnings: string[] = [];
  /** Whether the output layer was the embedding, and no longer is. */
  untied = false;

  private readonly embedding?: string;
  /** The other names of the embedding's weights, whether the base stores them or not. */
  private readonly tied = new Set<string>();

  constructor(
    private readonly base: Checkpoint,
    private readonly adapter: Checkpoint,
    private readonly config: AdapterConfig,
    { overwritten, factors, replaced }: AdapterContents,
  ) {
    const weights = factors.map(({ module }) => `${module}.weight`);
    const names = [...overwritten.keys(), ...weights, ...replaced.keys()];
    this.tensors = new Map(base.byName);
    this.naming = namingOf(base, adapter.path, names);
    this.embedding = inputEmbedding(base)?.name;
    this.findTies(names.map((name) => this.nameOf(name)));

    // PEFT also saves the biases of the modules that it replaces, which the base may never have had.
    this.overwrite(
      [...overwritten].filter(([name]) => this.naming.find(name) ?? !replaced.has(name)),
    );
    for (const each of this.withoutMirrors(factors)) this.addFactors(each);
    for (const name of this.tied) this.tensors.set(name, this.current(name));
    for (const [name, tensor] of replaced) this.replace(this.nameOf(name), tensor);
    this.settleTies(new Set([...replaced.keys()].map((name) => this.nameOf(name))));
  }

  private nameOf(name: string): string {
    return this.naming.find(name) ?? name;
  }

  private misfit(problem: string): InputError {
    return new InputError(
      this.adapter.path,
      `The adapter does not fit ${this.base.path}: ${problem}.`,
      'Apply it to the model that it was trained on, as MODEL+ADAPTER.',
    );
  }

  private hasLanguageHead(): boolean {
    const { task, modelClass } = this.config;
    return /CAUSAL_LM|CausalLM|LMHead/.test(
      task ?? modelClass ?? String(this.base.config?.architectures),
    );
  }

  private findTies(touched: string[]): void {
    const { base, embedding } = this;
    const setting = base.config?.tie_word_embeddings;
    if (embedding === undefined || setting === false) return;
    if (!touched.some((name) => name === embedding || isOutputEmbedding(name))) return;
    const heads = [...base.byName.keys(), ...touched].filter(
      (name) => name !== embedding && isOutputEmbedding(name),
    );
    if (heads.length === 0 && this.hasLanguageHead()) heads.push(LANGUAGE_HEAD);
    for (const name of new Set(heads)) {
      const stored = base.byName.get(name);
      if (!stored || haveSameBytes(stored, this.current(embedding))) this.tied.add(name);
    }
  }

  private ownerOf(name: string): string {
    return this.tied.has(name) ? (this.embedding ?? name) : name;
  }

  private current(name: string): Tensor {
    const tensor = this.tensors.get(this.ownerOf(name));
    if (!tensor) throw this.misfit(`the model has no tensor "${name}"`);
    return tensor;
  }

  private put(name: string, original: Tensor, saved: Tensor, resizable: boolean): void {
    const fits = resizable
      ? saved.shape.slice(1).join() === original.shape.slice(1).join()
      : sameShape(saved, original);
    if (!fits || isFloat(saved.dtype) !== isFloat(original.dtype)) {
      const [ours, theirs] = [saved, original].map(
        ({ dtype, shape }) => `${dtype} ${formatShape(shape)}`,
      );
      throw this.misfit(`its "${name}" is ${ours}, and the model's is ${theirs}`);
    }
    this.tensors.set(name, inPlaceOf(original, saved));
  }

  private overwrite(saved: [string, Tensor][]): void {
    const byName = new Map(saved.map(([name, tensor]) => [this.nameOf(name), tensor]));
    const embedding = byName.get(this.embedding ?? '');
    for (const [name, tensor] of byName) {
      const original = this.current(name);
      // Two different matrices cannot have been tied when they were saved.
      if (this.tied.has(name) && embedding && !haveSameBytes(tensor, embedding)) {
        this.tied.delete(name);
        this.untied = true;
      }
      const perToken =
        name === this.embedding || isOutputEmbedding(name) || BIAS_PER_TOKEN.test(name);
      this.put(this.ownerOf(name), original, tensor, perToken);
    }
  }

  /**
   * With ensure_weight_tying, the output layer's factors are the embedding's own. They count once,
   * as they did in training, though PEFT's merge_and_unload() adds them twice.
   */
  private withoutMirrors(factors: ModuleFactors[]): ModuleFactors[] {
    const weightOf = ({ module }: ModuleFactors): string => this.nameOf(`${module}.weight`);
    if (!this.config.keepsTies || !factors.some((each) => weightOf(each) === this.embedding))
      return factors;
    if (this.config.dora && this.tied.size > 0) {
      throw new InputError(
        this.config.path,
        'With use_dora and ensure_weight_tying, one tied matrix would need two sets of magnitudes.',
        'Run the adapter with PEFT.',
      );
    }
    return factors.filter((each) => !this.tied.has(weightOf(each)));
  }

  private addFactors(factors: ModuleFactors): void {
    const { module, a, b, bias, scale } = factors;
    const name = this.nameOf(`${module}.weight`);
    const weight = this.current(name);
    const mayBeTurned = this.config.fanInFanOut && !this.base.config?.model_type;
    const inputMajor = isInputMajor(weight, factors, mayBeTurned);
    if (inputMajor === undefined) {
      throw this.misfit(
        `the factors of "${module}" are ${formatShape(b.shape)} and ${formatShape(a.shape)}, and its weight is ${weight.dtype} ${formatShape(weight.shape)}`,
      );
    }
    this.tensors.set(this.ownerOf(name), withFactors(weight, factors, inputMajor));
    if (this.tied.size > 0 && !this.config.keepsTies && this.ownerOf(name) === this.embedding) {
      this.warnings.push(
        `${this.adapter.label} has factors for ${module}, and the model ties its embedding to its output layer. Both take the change, as after PEFT's merge_and_unload(), so the model differs from the adapter run unmerged.`,
      );
    }
    if (!bias) return;
    const biasName = this.nameOf(`${module}.bias`);
    const own = this.current(biasName);
    if (!sameShape(own, bias)) throw this.misfit(`the bias of "${module}" has another shape`);
    this.tensors.set(biasName, withAddedBias(own, bias, scale));
  }

  private replace(name: string, saved: Tensor): void {
    const original = this.tensors.get(name);
    if (original) return this.put(name, original, saved, true);
    if (/\.\d+\./.test(name) && !this.config.savedModules.includes(name.split('.')[0]))
      throw this.misfit(`the model has no tensor "${name}"`);
    this.tensors.set(name, saved);
  }

  /** A module that is saved is a copy, which ends a tie unless the config asks to keep it. */
  private settleTies(replaced: Set<string>): void {
    for (const name of this.tied) {
      const parted = replaced.has(name) || replaced.has(this.embedding ?? '');
      if (parted && !this.config.keepsTies) this.untied = true;
      else if (this.base.byName.has(name)) this.tensors.set(name, this.current(name));
      else this.tensors.delete(name);
    }
  }
}
