// The base and the experts, each with what matches and what does not.
import type { VNode } from 'preact';
import type { FormExpert } from '../../src/protocol/api';
import { formatInteger, formatList, formatNumber, plural } from '../../src/protocol/format';
import type { ExpertMatch } from '../../src/protocol/merge';
import { categoryColour, useTheme } from '../charts/theme';
import { host } from '../host';
import { Icon, IconButton, TextField } from '../shared/controls';
import { Tail } from '../shared/layout';
import { ModelChoice } from '../shared/ModelChoice';
import { shortName, withValue } from '../shared/values';
import type { Form } from './form';

function MatchSummary({ match }: { match: ExpertMatch }): VNode {
  const { matched, renamed, head, absent, similarity } = match;
  const parts = [
    `${plural(matched, 'tensor')} matched`,
    renamed > 0 && `${formatInteger(renamed)} renamed`,
    head.length > 0 && `${formatInteger(head.length)} kept as its head`,
    absent.length > 0 && `${formatInteger(absent.length)} only in the base`,
  ];
  const details = [
    similarity !== null && `Cosine with the base: ${formatNumber(similarity)}`,
    head.length > 0 && `Head: ${formatList(head, 12)}`,
    absent.length > 0 && `Only in the base: ${formatList(absent, 12)}`,
  ];
  return (
    <span title={details.filter(Boolean).join('\n')}>{parts.filter(Boolean).join(' · ')}</span>
  );
}

interface Props {
  form: Form;
  matches?: ExpertMatch[];
  /** Show each expert's data and Fisher file; its weight. */
  withInputs: boolean;
  withWeights: boolean;
  onChange(change: (form: Form) => Partial<Form>): void;
  onError(error: unknown): void;
}

export function ModelFields({
  form,
  matches,
  withInputs,
  withWeights,
  onChange,
  onError,
}: Props): VNode {
  const theme = useTheme();
  const { base, experts } = form;
  const edit = (expert: FormExpert, change: Partial<FormExpert>): void =>
    onChange((now) => ({
      experts: now.experts.map((other) => (other === expert ? { ...other, ...change } : other)),
    }));

  async function pickBase(): Promise<void> {
    const path = await host.request('pickModel', {
      title: 'The base model that the experts were fine-tuned from',
    });
    if (path === null) return;
    // Choosing one of the experts swaps it with the base.
    const swapped = (expert: FormExpert): FormExpert[] =>
      expert.model !== path ? [expert] : base === undefined ? [] : [{ model: base }];
    onChange((now) => ({ base: path, experts: now.experts.flatMap(swapped) }));
  }
  async function addExperts(): Promise<void> {
    const added = await host.request('pickExperts', {
      except: [base ?? '', ...experts.map(({ model }) => model)],
    });
    onChange((now) => ({ experts: [...now.experts, ...added] }));
  }
  async function pickInput(expert: FormExpert, input: 'data' | 'fisher'): Promise<void> {
    const path = await (input === 'data'
      ? host.request('pickData', { model: expert.model })
      : host.request('pickFisher', { expert: expert.model }));
    if (path !== null) edit(expert, { [input]: path });
  }
  const inputLink = (
    expert: FormExpert,
    name: string,
    input: 'data' | 'fisher',
    label: string,
  ): VNode => (
    <span class="input">
      <button
        class="link"
        title={expert[input]}
        onClick={() => void pickInput(expert, input).catch(onError)}
      >
        {expert[input] === undefined ? `${label}…` : `${label} ✓`}
      </button>
      {expert[input] !== undefined && (
        <button
          aria-label={`Remove ${name}'s ${label}`}
          onClick={() => edit(expert, { [input]: undefined })}
        >
          ×
        </button>
      )}
    </span>
  );

  return (
    <>
      <ModelChoice
        title="Base"
        role="base"
        path={base}
        onPick={() => void pickBase().catch(onError)}
        onRemove={() => onChange(() => ({ base: undefined }))}
      />
      <section class="field">
        <h2>Experts</h2>
        {experts.map((expert, index) => {
          const match = // An adapter is matched as BASE+ADAPTER.
            matches?.[index]?.path.endsWith(expert.model) ? matches[index] : undefined;
          const name = match?.name ?? shortName(expert.model);
          const setWeight = (text: string): void =>
            edit(expert, { parameters: withValue(expert.parameters, 'weight', text) });
          return (
            <div key={expert.model} class="model">
              <div class="name">
                <span class="swatch" style={{ background: categoryColour(theme, index) }} />
                <Tail text={name} title={expert.model} />
                {withWeights && (
                  <label class="weight muted">
                    weight
                    <TextField
                      label={`Weight of ${name}`}
                      placeholder="1"
                      value={String(expert.parameters?.weight ?? '')}
                      onCommit={setWeight}
                    />
                  </label>
                )}
                <IconButton
                  icon="close"
                  label={`Remove ${name}`}
                  onClick={() =>
                    onChange((now) => ({
                      experts: now.experts.filter((other) => other !== expert),
                    }))
                  }
                />
              </div>
              <p class="muted">
                {match && <MatchSummary match={match} />}
                {withInputs && (
                  <span class="inputs">
                    {inputLink(expert, name, 'data', 'Data')}
                    {inputLink(expert, name, 'fisher', 'Fisher')}
                  </span>
                )}
              </p>
            </div>
          );
        })}
        <button class="add" onClick={() => void addExperts().catch(onError)}>
          <Icon name="add" /> Add experts…
        </button>
      </section>
    </>
  );
}
