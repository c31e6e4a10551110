// The one place where onnxruntime runs a model.
import type * as Runtime from 'onnxruntime-node';
import { loadRuntime, optionsFor } from '../compute/runtime';
import { CancelledError, InputError, messageOf } from '../protocol/errors';
import { bytesOf } from './elementTypes';
import { serializeGraph } from './serialize';
import type { ElementType, Feeds, Graph, HostTensor, TypedData, Value, Weights } from './types';
import { LARGEST_SETTING } from './weights';
import { withoutUnused } from './wiring';

/** The runtime works out shapes from tensors such as Resize's scales, and reads only inline ones for that. */
function withSettingsInline(graph: Graph, bound: Weights): Graph {
  const [weights, constants] = [new Map(graph.weights), new Map(graph.constants)];
  for (const [name, shape] of graph.weights) {
    const data = bound.get(name);
    if (data && data.length <= LARGEST_SETTING && weights.delete(name))
      constants.set(name, { type: 'float32', shape, data });
  }
  return { ...graph, weights, constants };
}

/** Whatever the runtime objects to is in the model or in the data it was given. */
export async function blaming<T>(path: string, work: () => Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    if (error instanceof InputError || error instanceof CancelledError) throw error;
    throw new InputError(
      path,
      `onnxruntime cannot run it: ${messageOf(error).trim()}`,
      'Check that the model is whole and that the data is of the kind it takes.',
    );
  }
}

export class Session {
  private constructor(
    private readonly runtime: typeof Runtime,
    private readonly session: Runtime.InferenceSession,
  ) {}

  /**
   * The weights in `bound` are copied into the session, which can then fold and pack them. The
   * graph's other weights are fed to each run, as training needs. Either way the 2 GB limit of an
   * ONNX file does not apply.
   */
  static async ofGraph(whole: Graph, bound: Weights, threads: number): Promise<Session> {
    const runtime = await loadRuntime();
    const graph = withSettingsInline(withoutUnused(whole), bound);
    const externalData: { path: string; data: Uint8Array }[] = [];
    const model = serializeGraph(graph, (name) => {
      const data = bound.get(name);
      if (!data) return undefined;
      externalData.push({ path: `weight-${externalData.length}`, data: bytesOf({ data }) });
      return externalData[externalData.length - 1].path;
    });
    return new Session(
      runtime,
      await runtime.InferenceSession.create(model, { ...optionsFor(threads), externalData }),
    );
  }

  /** An ONNX file as it is, quantized operators and all. */
  static async ofFile(path: string, threads: number, packs = true): Promise<Session> {
    const runtime = await loadRuntime();
    return new Session(
      runtime,
      await runtime.InferenceSession.create(path, optionsFor(threads, packs)),
    );
  }

  /** Feeds that the graph does not take are passed over. Blocks this thread while it runs. */
  async run(feeds: Feeds, outputs: readonly Value[] = this.session.outputNames): Promise<Feeds> {
    const inputs = this.session.inputNames.flatMap((name) => {
      if (!Object.hasOwn(feeds, name)) return [];
      const { type, data, shape } = feeds[name];
      return [[name, new this.runtime.Tensor(type, data, shape)] as const];
    });
    const results = await this.session.run(Object.fromEntries(inputs), outputs);
    const toHost = ({ type, dims, data }: Runtime.Tensor): HostTensor => ({
      type: type as ElementType,
      shape: [...dims],
      data: data as TypedData,
    });
    return Object.fromEntries(
      Object.entries(results).map(([name, tensor]) => [name, toHost(tensor)]),
    );
  }

  /** The runtime's memory is not the garbage collector's to free. */
  async use<T>(work: (session: Session) => Promise<T>): Promise<T> {
    try {
      return await work(this);
    } finally {
      await this.release();
    }
  }

  release(): Promise<void> {
    return this.session.release();
  }
}
