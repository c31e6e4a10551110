import '@vscode/codicons/dist/codicon.css';
import { render, type VNode } from 'preact';
import { useErrorBoundary } from 'preact/hooks';
import type { PanelStart } from '../src/protocol/api';
import './shared/base.css';
import './shared/form.css';
import { EvaluationPanel } from './accuracy/EvaluationPanel';
import { DiffPanel } from './diff/DiffPanel';
import { host, keep } from './host';
import { Inspector } from './inspector/Inspector';
import { MergePanel } from './merge/MergePanel';
import { PlanEditor } from './plan/PlanEditor';
import { ReworkPanel } from './rework/ReworkPanel';
import { Failure } from './shared/layout';
import { ExpertsPanel } from './tools/ExpertsPanel';
import { ExtractionPanel } from './tools/ExtractionPanel';

function panelFor(start: PanelStart): VNode {
  if (start.panel === 'inspector')
    return <Inspector path={start.path} firstTensor={start.tensor} />;
  if (start.panel === 'accuracy')
    return <EvaluationPanel label={start.label} first={start.request} />;
  if (start.panel === 'plan') return <PlanEditor firstOut={start.out} />;
  if (start.panel === 'extraction') return <ExtractionPanel draft={start.draft} />;
  if (start.panel === 'experts') return <ExpertsPanel draft={start.draft} />;
  if (start.panel === 'rework') return <ReworkPanel draft={start.draft} />;
  if (start.panel === 'diff') return <DiffPanel comparison={start} />;
  return <MergePanel draft={start.draft} conflictsOnly={start.panel === 'conflicts'} />;
}

/** A report that was edited by hand may hold anything. */
function Page({ start }: { start: PanelStart }): VNode {
  const [error] = useErrorBoundary() as [unknown, unknown];
  if (error === undefined) return panelFor(start);
  reportError(error);
  return (
    <main class="page">
      <Failure error={error} />
    </main>
  );
}

void host.request('start', {}).then((start) => {
  // A report can be large, and is read from its output again.
  keep('start', { ...start, report: undefined });
  render(<Page start={start} />, document.body.appendChild(document.createElement('div')));
});
