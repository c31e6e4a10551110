import type { ComponentChildren, VNode } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import type { RunResult } from '../../src/protocol/api';
import type { Call } from '../../src/protocol/channel';
import { CancelledError } from '../../src/protocol/errors';
import { formatDuration } from '../../src/protocol/format';
import type { Progress } from '../../src/protocol/progress';
import { host } from '../host';
import { Button, Icon, IconButton, TextField } from './controls';
import { Failure, Notice, ProgressBar, Tail } from './layout';
import { useLoad } from './useQuery';
import { useTask } from './useTask';

interface Props {
  /** What the button says, and what is said afterwards. */
  verbs: [run: string, done: string];
  /** What the output may be. */
  placeholder?: string;
  out: string;
  onOut(out: string): void;
  /** Undefined while the form cannot run. */
  run?(out: string, call: Call<RunResult>): Promise<RunResult>;
  /** What it will take. */
  forecast?: string | null;
  /** Follows the run, and is given undefined when that ends. */
  onProgress?(progress: Progress | undefined): void;
  /** More buttons. */
  children?: ComponentChildren;
}

export function RunBar({
  verbs,
  placeholder = 'A folder, or a .safetensors or .onnx file',
  out,
  onOut,
  run,
  forecast,
  onProgress,
  children,
}: Props): VNode {
  const task = useTask<RunResult>();
  const [sideError, setSideError] = useState<unknown>();
  const target = out.trim();
  const resolved = useLoad(
    target || undefined,
    () => host.request('resolveOutput', { out: target }),
    true,
  ).value;

  const { value: result, progress } = task;
  useEffect(() => onProgress?.(progress), [progress]);
  const error = sideError ?? task.error;
  const start = (): void => {
    setSideError(undefined);
    if (run) task.start((call) => run(target, call));
  };
  const browse = (): void =>
    void host
      .request('pickOutput', { current: out })
      .then((path) => onOut(path ?? out), setSideError);
  return (
    <footer class="run-bar">
      {error instanceof CancelledError ? (
        <Notice kind="info">Cancelled. Nothing was written.</Notice>
      ) : error !== undefined ? (
        <Failure error={error} />
      ) : (
        result && (
          <Notice kind="pass">
            {verbs[1]} in {formatDuration(result.seconds)}.{' '}
            <button
              class="link"
              onClick={() =>
                void host.request('openModel', { path: result.output }).catch(setSideError)
              }
            >
              Open the result
            </button>
          </Notice>
        )
      )}
      <div class="output">
        <span>Output</span>
        <TextField label="Output" placeholder={placeholder} value={out} onInput={onOut} />
        <IconButton icon="folder-opened" label="Browse for the output" onClick={browse} />
      </div>
      {resolved && (
        <p class="muted">
          <Tail text={resolved} />
        </p>
      )}
      {forecast && !progress && (
        <p class="forecast">
          <Icon name="watch" />
          {forecast}
        </p>
      )}
      {progress ? (
        <div class="buttons">
          <ProgressBar progress={progress} />
          <Button key="cancel" onClick={task.cancel}>
            Cancel
          </Button>
        </div>
      ) : (
        <div class="buttons">
          <Button primary disabled={!run || target === ''} onClick={start}>
            {verbs[0]}
          </Button>
          {children}
        </div>
      )}
    </footer>
  );
}
