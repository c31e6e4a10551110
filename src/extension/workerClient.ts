import { fork, type ChildProcess } from 'node:child_process';
import * as vscode from 'vscode';
import type { NoApi, WorkerApi } from '../protocol/api';
import { Channel, type Argument, type Call, type Envelope, type Result } from '../protocol/channel';
import { OVER_MEMORY_LIMIT } from '../protocol/errors';

export class WorkerStoppedError extends Error {
  constructor(cause: string) {
    super(
      `The background worker stopped (${cause}). Your files are untouched; try again, and a new one starts.`,
    );
  }
}

interface Connection {
  child: ChildProcess;
  channel: Channel<WorkerApi, NoApi>;
  /** Requests that await their answer. */
  busy: number;
}

/** A setting at its default leaves the variable as the editor inherited it. */
function environmentOf(settings: vscode.WorkspaceConfiguration): NodeJS.ProcessEnv {
  const variables = {
    WEIGHTSMITH_MEMORY_LIMIT: 'memoryLimit',
    WEIGHTSMITH_CACHE: 'cacheFolder',
    WEIGHTSMITH_CACHE_SIZE: 'cacheSize',
  };
  const chosen = Object.entries(variables)
    .filter(([, name]) => settings.get(name) !== settings.inspect(name)?.defaultValue)
    .map(([variable, name]): [string, string] => [variable, String(settings.get(name))]);
  // On the desktop, the extension host's Node is Electron.
  return { ...process.env, ...Object.fromEntries(chosen), ELECTRON_RUN_AS_NODE: '1' };
}

function causeOf(code: number | null, signal: string | null, lastWords: string): string {
  if (lastWords.includes(OVER_MEMORY_LIMIT)) return OVER_MEMORY_LIMIT;
  if (lastWords.includes('out of memory')) return 'it ran out of memory';
  if (signal === 'SIGKILL') return 'it was killed, perhaps for lack of memory';
  return signal ?? `exit code ${code}`;
}

/** Starts the worker process on the first request, and again after it has stopped. */
export class WorkerClient implements vscode.Disposable {
  /** The one that takes new requests. Others are finishing theirs under earlier settings. */
  private current?: Connection;
  private readonly connections = new Set<Connection>();
  private readonly settingsListener = vscode.workspace.onDidChangeConfiguration((event) => {
    if (!event.affectsConfiguration('weightsmith')) return;
    this.current = undefined;
    this.releaseIdle();
  });

  constructor(
    private readonly script: string,
    private readonly log: vscode.LogOutputChannel,
  ) {}

  request<Name extends keyof WorkerApi>(
    name: Name,
    argument: Argument<WorkerApi, Name>,
    call?: Call<Result<WorkerApi, Name>>,
  ): Promise<Result<WorkerApi, Name>> {
    const connection = (this.current ??= this.connect());
    const started = Date.now();
    connection.busy++;
    return connection.channel.request(name, argument, call).finally(() => {
      this.log.debug(`${name} took ${Date.now() - started} ms.`);
      connection.busy--;
      this.releaseIdle();
    });
  }

  /** For a job that does not heed its cancel. */
  restart(): void {
    for (const { child, channel } of this.connections) {
      child.once('exit', () => channel.close(new WorkerStoppedError('it was restarted')));
      child.kill('SIGKILL');
    }
    this.current = undefined;
  }

  dispose(): void {
    this.settingsListener.dispose();
    for (const connection of this.connections) this.release(connection);
  }

  /** On losing its connection, the worker cancels its jobs, cleans up and exits. */
  private release({ child, channel }: Connection): void {
    channel.close();
    if (child.connected) child.disconnect();
  }

  private releaseIdle(): void {
    for (const connection of this.connections)
      if (connection !== this.current && connection.busy === 0) this.release(connection);
  }

  private connect(): Connection {
    const settings = vscode.workspace.getConfiguration('weightsmith');
    const child = fork(this.script, [String(settings.get('threads', 0))], {
      cwd: vscode.workspace.workspaceFolders?.find(({ uri }) => uri.scheme === 'file')?.uri.fsPath,
      env: environmentOf(settings),
      execArgv: [],
      serialization: 'advanced',
      stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
    });
    this.log.info(`Started worker ${child.pid}.`);
    // A write that fails means that it has ended, which is reported with its cause below.
    const channel = new Channel<WorkerApi, NoApi>((envelope) => child.send(envelope, () => {}), {});
    const connection = { child, channel, busy: 0 };
    this.connections.add(connection);
    const stopped = (cause: string): void => {
      this.connections.delete(connection);
      if (this.current === connection) this.current = undefined;
      this.log.info(`Worker ${child.pid} stopped: ${cause}.`);
      channel.close(new WorkerStoppedError(cause));
    };
    child.on('message', (message) => {
      const envelope = message as Envelope;
      if (envelope.type === 'error' && envelope.error.kind === 'bug')
        this.log.error(envelope.error.stack ?? envelope.error.message);
      channel.receive(envelope);
    });
    let lastWords = '';
    child.stderr?.on('data', (text: Buffer) => {
      lastWords = (lastWords + text.toString()).slice(-10_000);
      this.log.error(text.toString());
    });
    child.on('error', (error) => stopped(error.message));
    // Its last words may still be on their way.
    child.on('exit', (code, signal) =>
      setTimeout(() => stopped(causeOf(code, signal, lastWords)), 50),
    );
    return connection;
  }
}
