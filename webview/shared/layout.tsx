// The few building blocks that every panel is made of.
import type { ComponentChildren, VNode } from 'preact';
import { CancelledError, InputError, messageOf } from '../../src/protocol/errors';
import { formatProgress } from '../../src/protocol/format';
import type { Progress } from '../../src/protocol/progress';
import { Button, Icon } from './controls';
import type { Query } from './useQuery';

interface Headed {
  title: ComponentChildren;
  caption?: ComponentChildren;
  actions?: ComponentChildren;
}

export function PageHeader({ title, caption, actions }: Headed): VNode {
  return (
    <header class="heading">
      <div>
        <h1>{title}</h1>
        {caption && <p class="muted">{caption}</p>}
      </div>
      <div class="actions">{actions}</div>
    </header>
  );
}

export function Card({
  title,
  caption,
  actions,
  children,
  wide,
}: Headed & { children?: ComponentChildren; wide?: boolean }): VNode {
  return (
    <section class={wide ? 'card wide' : 'card'}>
      <header class="heading">
        <div>
          <h2>{title}</h2>
          {caption && <p class="muted">{caption}</p>}
        </div>
        <div class="actions">{actions}</div>
      </header>
      {children}
    </section>
  );
}

export interface Fact {
  label: string;
  value: string;
  hint?: string;
  alarming?: boolean;
}

export function Facts({ facts }: { facts: (Fact | false | undefined)[] }): VNode {
  return (
    <dl class="facts">
      {facts.map(
        (fact) =>
          fact && (
            <div key={fact.label} title={fact.hint} class={fact.alarming ? 'alarming' : undefined}>
              <dt>{fact.label}</dt>
              <dd>{fact.value}</dd>
            </div>
          ),
      )}
    </dl>
  );
}

export function Notice({
  kind,
  children,
}: {
  kind: 'info' | 'warning' | 'error' | 'pass';
  children: ComponentChildren;
}): VNode {
  return (
    <div class={`notice ${kind}`} role={kind === 'error' ? 'alert' : 'status'}>
      <Icon name={kind} />
      <div>{children}</div>
    </div>
  );
}

export function Notices({
  warnings = [],
  notes = [],
}: {
  warnings?: string[];
  notes?: string[];
}): VNode {
  return (
    <>
      {warnings.map((text) => (
        <Notice key={text} kind="warning">
          {text}
        </Notice>
      ))}
      {notes.length > 0 && (
        <Notice kind="info">
          {notes.map((text) => (
            <p key={text}>{text}</p>
          ))}
        </Notice>
      )}
    </>
  );
}

export function Failure({
  error,
  children,
}: {
  error: unknown;
  children?: ComponentChildren;
}): VNode {
  if (!(error instanceof InputError))
    return (
      <Notice kind="error">
        <p>{messageOf(error)}</p>
        {children}
      </Notice>
    );
  return (
    <Notice kind="error">
      <p class="muted">{error.subject}</p>
      <p>
        <strong>{error.problem}</strong>
      </p>
      <p>{error.advice}</p>
      {children}
    </Notice>
  );
}

export function ProgressBar({ progress }: { progress?: Progress }): VNode {
  return (
    <div class="progress">
      <progress value={progress?.fraction ?? 0} aria-label={progress?.stage ?? 'Loading'} />
      <span class="muted">{progress ? formatProgress(progress) : 'Loading…'}</span>
    </div>
  );
}

/** A query's result, its failure, or its progress. */
export function Loaded<Value>({
  query,
  children,
}: {
  query: Query<Value>;
  children: (value: Value) => ComponentChildren;
}): VNode | null {
  if (query.error instanceof CancelledError)
    return (
      <Notice kind="info">
        Cancelled.{' '}
        <button class="link" onClick={query.retry}>
          Start again
        </button>
      </Notice>
    );
  if (query.error !== undefined) return <Failure error={query.error} />;
  if (query.value !== undefined) return <>{children(query.value)}</>;
  if (!query.loading) return null;
  return (
    <div class="loading">
      <ProgressBar progress={query.progress} />
      {query.progress?.secondsLeft !== undefined && query.cancel && (
        <Button onClick={query.cancel}>Cancel</Button>
      )}
    </div>
  );
}

/** Cut at the front, because the end of a name or a path is what tells it from its neighbours. */
export function Tail({ text, title = text }: { text: string; title?: string }): VNode {
  return (
    <span class="tail" title={title}>
      <bdi>{text}</bdi>
    </span>
  );
}

/** A number with a bar behind it, for comparing down a column. */
export function Meter({ text, share }: { text: string; share: number }): VNode {
  return (
    <span class="meter" style={{ '--share': Math.max(0, Math.min(1, share || 0)) }}>
      {text}
    </span>
  );
}
