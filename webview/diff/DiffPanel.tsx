import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { Comparison } from '../../src/protocol/api';
import { formatBytes, formatDuration, formatSettings, plural } from '../../src/protocol/format';
import type { MergeReport, RunReport } from '../../src/protocol/merge';
import type { MethodCatalog } from '../../src/protocol/methods';
import { MergeAccuracy } from '../accuracy/MergeAccuracy';
import { Segmented } from '../shared/controls';
import { Notices, PageHeader, Tail } from '../shared/layout';
import { useQuery } from '../shared/useQuery';
import './diff.css';
import { DiffView } from './DiffView';
import { ReportView } from './ReportView';

const REPORT = 'report';
const ACCURACY = 'accuracy';

function describe(report: MergeReport | RunReport, catalog: MethodCatalog | undefined): string {
  const method = catalog?.methods.find(({ id }) => id === report.method);
  const written =
    'seconds' in report && `${formatBytes(report.bytes)} in ${formatDuration(report.seconds)}`;
  const settings = method && formatSettings(method, report.parameters);
  return [
    `${method?.title ?? report.method} of ${plural(report.experts.length, 'expert')}`,
    settings,
    written,
  ]
    .filter(Boolean)
    .join(' · ');
}

/** A model against one or more references, and the report of the merge that made it. */
export function DiffPanel({
  comparison: { subject, references, merged, base, report },
}: {
  comparison: Comparison;
}): VNode {
  const [tab, setTab] = useState(report?.accuracy ? ACCURACY : '0');
  const catalog = useQuery('methods', report && {}).value;
  const tabs = [
    ...(merged ? [{ value: ACCURACY, label: 'Accuracy' }] : []),
    ...references.map(({ label }, index) => ({ value: String(index), label: `vs ${label}` })),
    ...(report ? [{ value: REPORT, label: 'Merge report' }] : []),
  ];
  const reference = references[Number(tab) || 0];
  return (
    <main class="page">
      <PageHeader
        title={tabs.length > 1 ? subject.label : `${subject.label} vs ${reference.label}`}
        caption={report ? describe(report, catalog) : <Tail text={subject.path} />}
        actions={
          tabs.length > 1 && <Segmented label="View" value={tab} choices={tabs} onChange={setTab} />
        }
      />
      <Notices warnings={report?.warnings} />
      {/* Kept while another tab is in front, so that a measurement goes on. */}
      {merged && (
        <div class="tab" hidden={tab !== ACCURACY}>
          <MergeAccuracy path={subject.path} experts={references} report={report} />
        </div>
      )}
      {report && tab === REPORT && <ReportView report={report} />}
      {tab !== REPORT && tab !== ACCURACY && (
        <DiffView
          request={{ a: subject.path, b: reference.path, base }}
          labels={[subject.label, reference.label]}
        />
      )}
    </main>
  );
}
