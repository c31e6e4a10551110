import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { TaskAccuracy } from '../../src/protocol/accuracy';
import { formatInteger } from '../../src/protocol/format';
import { Segmented } from '../shared/controls';
import { Card } from '../shared/layout';

function answer(text: string, label: string | null): VNode {
  if (label === null) return <td>{text}</td>;
  return (
    <td class={text === label ? undefined : 'alarming'}>
      {text === label ? '✓' : '✗'} {text}
    </td>
  );
}

export function ChangedExamples({
  tasks,
  names,
}: {
  tasks: TaskAccuracy[];
  names: Record<'expert' | 'result', string>;
}): VNode {
  const [chosen, setChosen] = useState<string>();
  const { name, changed, changedCount, samples } =
    tasks.find((task) => task.name === chosen) ?? tasks[0];
  const labelled = changed.some(({ label }) => label !== null);
  const shown = changed.length < changedCount ? ` The first ${changed.length} are shown.` : '';
  return (
    <Card
      title="Answers that changed"
      caption={`${formatInteger(changedCount)} of ${formatInteger(samples)} examples${labelled ? ', new mistakes first' : ''}.${shown}`}
      actions={
        tasks.length > 1 && (
          <Segmented
            label="Task"
            value={name}
            choices={tasks.map((task) => ({ value: task.name, label: task.name }))}
            onChange={setChosen}
          />
        )
      }
      wide
    >
      <div class="changed" tabIndex={0}>
        <table class="table">
          <thead>
            <tr>
              <th>Example</th>
              {labelled && <th>Label</th>}
              <th>{names.expert}</th>
              <th>{names.result}</th>
            </tr>
          </thead>
          <tbody>
            {changed.map(({ index, example, label, before, after }) => (
              <tr key={index}>
                <td title={example}>{example}</td>
                {labelled && <td>{label}</td>}
                {answer(before, label)}
                {answer(after, label)}
              </tr>
            ))}
          </tbody>
        </table>
      </div>
    </Card>
  );
}
