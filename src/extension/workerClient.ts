import { fork, type ChildProcess } from 'node:child_process';
import * as vscode from 'vscode';
import type { NoApi, WorkerApi } from '../protocol/api';
import { Channel, type Argument, type Call, type Envelope, type Result } from '../protocol/channel';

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
}

/** Starts the worker process on the first request, and again after it has stopped. */
export class WorkerClient implements vscode.Disposable {
  private connection?: Connection;

  constructor(
    private readonly script: string,
    private readonly log: vscode.LogOutputChannel,
  ) {}

  request<Name extends keyof WorkerApi>(
    name: Name,
    argument: Argument<WorkerApi, Name>,
    call?: Call<Result<WorkerApi, Name>>,
  ): Promise<Result<WorkerApi, Name>> {
    this.connection ??= this.connect();
    return this.connection.channel.request(name, argument, call);
  }

  /** On losing its connection, the worker cancels its jobs, cleans up and exits. */
  dispose(): void {
    this.connection?.channel.close();
    if (this.connection?.child.connected) this.connection.child.disconnect();
  }

  private connect(): Connection {
    const threads = vscode.workspace.getConfiguration('weightsmith').get('threads', 0);
    const child = fork(this.script, [String(threads)], {
      cwd: vscode.workspace.workspaceFolders?.find(({ uri }) => uri.scheme === 'file')?.uri.fsPath,
      // On the desktop, the extension host's Node is Electron.
      env: { ...process.env, ELECTRON_RUN_AS_NODE: '1' },
      execArgv: [],
      serialization: 'advanced',
      stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
    });
    const channel = new Channel<WorkerApi, NoApi>((envelope) => child.send(envelope), {});
    const stopped = (cause: string): void => {
      if (this.connection?.child === child) this.connection = undefined;
      this.log.warn(`The worker stopped: ${cause}`);
      channel.close(new WorkerStoppedError(cause));
    };
    child.on('message', (message) => {
      const envelope = message as Envelope;
      if (envelope.type === 'error' && envelope.error.kind === 'bug')
        this.log.error(envelope.error.stack ?? envelope.error.message);
      channel.receive(envelope);
    });
    child.stderr?.on('data', (text: Buffer) => this.log.error(text.toString()));
    child.on('error', (error) => stopped(error.message));
    child.on('exit', (code, signal) => stopped(signal ?? `exit code ${code}`));
    return { child, channel };
  }
}
