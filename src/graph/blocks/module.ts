import type { Checkpoint, Tensor } from '../../checkpoint/types';
import { isFloat } from '../../compute/dtypes';
import { InputError } from '../../protocol/errors';
import type { GraphBuilder } from '../builder';
import type { Value } from '../types';

const OLDER_NAMES: Record<string, string | undefined> = { weight: 'gamma', bias: 'beta' };

const CHECK_THE_PAIR =
  'Check that config.json belongs to these weights and that they are complete.';

/** A place in a checkpoint's tree of modules, from which weights enter a graph. */
export class Module {
  constructor(
    readonly builder: GraphBuilder,
    private readonly checkpoint: Checkpoint,
    private readonly prefix = '',
  ) {}

  at(path: string | number): Module {
    return this.withPrefix(`${this.prefix}${path}.`);
  }

  /** The outermost module that holds the tensor `landmark`, whatever prefix the model was saved under. */
  holding(landmark: string): Module {
    const [name] = [...this.checkpoint.byName.keys()]
      .filter((name) => `.${name}`.endsWith(`.${landmark}`))
      .sort((a, b) => a.length - b.length);
    if (name === undefined) throw this.missing(landmark);
    return this.withPrefix(name.slice(0, -landmark.length));
  }

  /** The module `path` in or around this one that has a weight: heads lie beside the body. */
  beside(path: string): Module | undefined {
    if (this.at(path).has('weight')) return this.at(path);
    return this.prefix
      ? this.withPrefix(this.prefix.replace(/[^.]*\.$/, '')).beside(path)
      : undefined;
  }

  /** As `beside`, for a module that has to be there. */
  head(path: string): Module {
    const found = this.beside(path);
    if (!found) throw this.missing(`${path}.weight`);
    return found;
  }

  has(name: string): boolean {
    return this.find(name) !== undefined;
  }

  isEmpty(): boolean {
    return !this.checkpoint.tensors.some(({ name }) => name.startsWith(this.prefix));
  }

  /** For the sizes that a config does not state. */
  shapeOf(name: string): number[] {
    return this.tensor(name).shape;
  }

  weight(name: string, shape: number[]): Value {
    const tensor = this.tensor(name);
    const { path } = this.checkpoint;
    if (!isFloat(tensor.dtype)) {
      throw new InputError(
        path,
        `Tensor "${tensor.name}" is ${tensor.dtype}, not a float type.`,
        'Use the model as it was before it was quantized.',
      );
    }
    if (tensor.shape.join() !== shape.join()) {
      const problem = `Tensor "${tensor.name}" has the shape [${tensor.shape.join(', ')}], but the config calls for [${shape.join(', ')}].`;
      throw new InputError(path, problem, CHECK_THE_PAIR);
    }
    return this.builder.weight(tensor.name, shape);
  }

  private find(name: string): Tensor | undefined {
    const { byName } = this.checkpoint;
    return byName.get(this.prefix + name) ?? byName.get(this.prefix + (OLDER_NAMES[name] ?? name));
  }

  private tensor(name: string): Tensor {
    const tensor = this.find(name);
    if (!tensor) throw this.missing(this.prefix + name);
    return tensor;
  }

  private missing(name: string): InputError {
    return new InputError(
      this.checkpoint.path,
      `The model needs a tensor "${name}", which is missing.`,
      CHECK_THE_PAIR,
    );
  }

  private withPrefix(prefix: string): Module {
    return new Module(this.builder, this.checkpoint, prefix);
  }
}
