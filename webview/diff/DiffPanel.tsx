import { Fragment, type VNode } from 'preact';
import type { AccuracyReport, Tuning } from '../../src/protocol/accuracy';
import type { Comparison } from '../../src/protocol/api';
import { formatBytes, formatDuration, formatSettings, plural } from '../../src/protocol/format';
import type { Report, RunReport } from '../../src/protocol/merge';
import type { MethodCatalog, MethodInfo } from '../../src/protocol/methods';
import { REWORK_WORDS } from '../../src/protocol/rework';
import { AccuracyView } from '../accuracy/AccuracyView';
import { ComparedAccuracy } from '../accuracy/ComparedAccuracy';
import { BundleView } from '../learned/BundleView';
import { PreferenceView } from '../learned/PreferenceView';
import { ReworkReportView } from '../rework/ReworkReportView';
import { SearchView } from '../search/SearchView';
import { Segmented } from '../shared/controls';
import { Notices, PageHeader, Tail } from '../shared/layout';
import { useKept } from '../shared/useKept';
import { useQuery } from '../shared/useQuery';
import './diff.css';
import { DiffView } from './DiffView';
import { MergeReportView } from './MergeReportView';
import { QuantizeReportView } from './QuantizeReportView';

const ACCURACY = 'accuracy';
const OWN = 'own';
/** The methods whose output can be worked with further. */
const OWN_TABS = new Map([
  ['react', { label: 'Preferences', View: PreferenceView }],
  ['mass', { label: 'Bundle', View: BundleView }],
]);

function nameOf({ kind }: Report): string {
  return kind === 'merge'
    ? 'Merge'
    : kind === 'quantize'
      ? 'Quantization'
      : REWORK_WORDS[kind].noun;
}

/** Those of a method that learns would fill several lines. */
function withMainParameters(method: MethodInfo): MethodInfo {
  return {
    ...method,
    parameters: method.parameters.filter(
      (x) => !x.path && (x.prominent ?? ['lambda', 'sparsity'].includes(x.name)),
    ),
  };
}

function describe(report: Report | RunReport, catalog: MethodCatalog | undefined): string {
  const methods = catalog && [
    ...catalog.methods,
    ...catalog.quantizeMethods,
    ...catalog.reworkMethods,
  ];
  const method = methods?.find(({ id, kind }) => id === report.method && kind === report.kind);
  const title = method?.title ?? report.method;
  return [
    report.kind === 'merge'
      ? `${title} of ${plural(report.experts.length, 'expert')}`
      : `${title} · ${report.format}`,
    method &&
      formatSettings(
        method.learns || 'after' in report ? withMainParameters(method) : method,
        report.parameters,
      ),
    'seconds' in report && `${formatBytes(report.bytes)} in ${formatDuration(report.seconds)}`,
  ]
    .filter(Boolean)
    .join(' · ');
}

interface Measured {
  title: string;
  accuracy: AccuracyReport;
  tuning?: Tuning;
}

/** What the run measured, the finished model first. */
function measuredBy(steps: Report[]): Measured[] {
  return steps.toReversed().flatMap((step) => [
    ...(step.evaluations ?? []).map((accuracy) => ({ title: 'Evaluation', accuracy })),
    ...(step.accuracy
      ? [
          {
            title: `After the ${nameOf(step).toLowerCase()}`,
            accuracy: step.accuracy,
            tuning: step.kind === 'merge' ? step.tuning : undefined,
          },
        ]
      : []),
  ]);
}

/** A model against one or more references, and the reports of the steps that made it. */
export function DiffPanel({ comparison }: { comparison: Comparison }): VNode {
  const { subject, references, base, report } = comparison;
  const steps = report ? [...(report.earlier ?? []), report] : [];
  const measured = measuredBy(steps);
  const resultMeasured = report !== undefined && measuredBy([report]).length > 0;
  // Where layers were restacked, those of one name are no longer counterparts.
  const isRestacked = report?.recipe.steps.some(({ merge }) => merge?.slices);
  const firstTab = resultMeasured ? ACCURACY : isRestacked ? 'report 0' : 'diff 0';
  const [chosen, setTab] = useKept('tab', firstTab);
  const catalog = useQuery('methods', report && {}).value;
  const own = report?.kind === 'merge' ? OWN_TABS.get(report.method) : undefined;
  const tabs = [
    { value: ACCURACY, label: 'Accuracy' },
    ...(own ? [{ value: OWN, label: own.label }] : []),
    ...references.map(({ label }, index) => ({ value: `diff ${index}`, label: `vs ${label}` })),
    ...steps.flatMap(({ search }, index) =>
      search
        ? { value: `search ${index}`, label: steps.length > 1 ? `Search ${index + 1}` : 'Search' }
        : [],
    ),
    ...steps.map((each, index) => ({
      value: `report ${index}`,
      label: `${nameOf(each)} report`,
    })),
  ];
  const tab = tabs.some(({ value }) => value === chosen) ? chosen : firstTab;
  const reference = references.find((_, index) => tab === `diff ${index}`);
  const step = steps.find((_, index) => tab === `report ${index}`);
  const search = steps.find((_, index) => tab === `search ${index}`)?.search;
  return (
    <main class="page">
      <PageHeader
        title={subject.label}
        caption={report ? describe(report, catalog) : <Tail text={subject.path} />}
        actions={<Segmented label="View" value={tab} choices={tabs} onChange={setTab} />}
      />
      <Notices warnings={[...new Set(steps.flatMap(({ warnings }) => warnings))]} />
      {/* Kept while another tab is in front, so that a measurement goes on. */}
      <div class="tab" hidden={tab !== ACCURACY}>
        {!resultMeasured && <ComparedAccuracy comparison={comparison} />}
        {measured.map(({ title, accuracy, tuning }, index) => (
          <Fragment key={index}>
            {(measured.length > 1 || !resultMeasured) && <h2>{title}</h2>}
            <AccuracyView report={accuracy} tuning={tuning} />
          </Fragment>
        ))}
      </div>
      {tab === OWN && own && report?.kind === 'merge' && (
        <own.View subject={subject} report={report} />
      )}
      {search && report && <SearchView search={search} recipe={report.recipe} />}
      {step?.kind === 'merge' && <MergeReportView report={step} />}
      {step?.kind === 'quantize' && <QuantizeReportView key={tab} report={step} />}
      {step && 'after' in step && <ReworkReportView key={tab} report={step} />}
      {reference && (
        <DiffView
          request={{ a: subject.path, b: reference.path, base }}
          labels={[subject.label, reference.label]}
        />
      )}
    </main>
  );
}
