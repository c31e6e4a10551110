// The one place where onnxruntime is loaded and called.
import type * as Runtime from 'onnxruntime-node';
import { InputError, messageOf } from '../protocol/errors';
import { bytesOf } from './elementTypes';
import { serializeGraph, withoutUnused } from './serialize';
import type { ElementType, Feeds, Graph, HostTensor, TypedData, Value, Weights } from './types';

/** Failures reach the user as errors of ours, so the runtime need not print them too. */
const LOG_FATAL_ONLY = 4;

/** Loaded on first use: inspecting and merging work where its native library does not. */
async function loadRuntime(): Promise<typeof Runtime> {
  try {
    const loaded = (await import('onnxruntime-node')) as typeof Runtime & {
      default?: typeof Runtime;
    };
    return loaded.default ?? loaded;
  } catch (error) {
    throw new InputError(
      'onnxruntime',
      `It does not load on this machine (${messageOf(error).split('\n')[0]}), so models cannot be run.`,
      `Install the Weightsmith package built for ${process.platform}-${process.arch}. Merging without data still works.`,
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
    const graph = withoutUnused(whole);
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
  static async ofFile(path: string, threads: number): Promise<Session> {
    const runtime = await loadRuntime();
    return new Session(runtime, await runtime.InferenceSession.create(path, optionsFor(threads)));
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

function optionsFor(threads: number): Runtime.InferenceSession.SessionOptions {
  return { intraOpNumThreads: threads, interOpNumThreads: 1, logSeverityLevel: LOG_FATAL_ONLY };
}
