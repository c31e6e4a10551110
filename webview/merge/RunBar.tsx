import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { CancelledError } from '../../src/protocol/errors';
import { formatDuration } from '../../src/protocol/format';
import type { Progress } from '../../src/protocol/progress';
import type { MergeStep } from '../../src/protocol/recipe';
import { host } from '../host';
import { Button, IconButton, TextField } from '../shared/controls';
import { Failure, Notice, ProgressBar, Tail } from '../shared/layout';
import { useLoad } from '../shared/useQuery';

/** `step` is undefined while the form cannot run. */
export function RunBar({ step, firstOut }: { step?: MergeStep; firstOut: string }): VNode {
  const [out, setOut] = useState(firstOut);
  const [running, setRunning] = useState<AbortController>();
  const [progress, setProgress] = useState<Progress>();
  const [outcome, setOutcome] = useState<VNode>();

  const resolved = useLoad(
    out.trim() || undefined,
    () => host.request('resolveOutput', { out: out.trim() }),
    true,
  ).value;

  const fail = (error: unknown): void =>
    setOutcome(
      error instanceof CancelledError ? (
        <Notice kind="info">Cancelled. Nothing was written.</Notice>
      ) : (
        <Failure error={error} />
      ),
    );

  async function run(merge: MergeStep): Promise<void> {
    const controller = new AbortController();
    setRunning(controller);
    setProgress({ stage: 'Starting', fraction: 0 });
    setOutcome(undefined);
    const result = await host
      .request(
        'runMerge',
        { step: merge, out: out.trim() },
        { signal: controller.signal, onProgress: setProgress },
      )
      .finally(() => setRunning(undefined));
    if (!result) return;
    const open = (): void => void host.request('openModel', { path: result.output }).catch(fail);
    setOutcome(
      <Notice kind="pass">
        Merged in {formatDuration(result.seconds)}.{' '}
        <button class="link" onClick={open}>
          Open the result
        </button>
      </Notice>,
    );
  }

  const browse = (): void =>
    void host.request('pickOutput', { current: out }).then((path) => setOut(path ?? out), fail);
  return (
    <footer class="run-bar">
      {outcome}
      <div class="output">
        <span>Output</span>
        <TextField
          label="Output"
          placeholder="A folder, or a .safetensors or .onnx file"
          value={out}
          onInput={setOut}
        />
        <IconButton icon="folder-opened" label="Browse for the output" onClick={browse} />
      </div>
      {resolved && (
        <p class="muted">
          <Tail text={resolved} />
        </p>
      )}
      {running ? (
        <div class="buttons">
          <ProgressBar progress={progress} />
          <Button key="cancel" onClick={() => running.abort()}>
            Cancel
          </Button>
        </div>
      ) : (
        <div class="buttons">
          <Button
            primary
            disabled={!step || out.trim() === ''}
            onClick={() => step && void run(step).catch(fail)}
          >
            Merge
          </Button>
          <Button
            disabled={!step}
            onClick={() => step && void host.request('saveRecipe', { step }).catch(fail)}
          >
            Save recipe…
          </Button>
        </div>
      )}
    </footer>
  );
}
