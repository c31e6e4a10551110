import type { VNode } from 'preact';
import { Icon, IconButton } from './controls';
import { Tail } from './layout';
import { shortName } from './values';

interface Props {
  title: string;
  /** As it would follow "Choose the". */
  role: string;
  path: string | undefined;
  hint?: string | false;
  onPick(): void;
  /** Absent where the form cannot do without the model. */
  onRemove?(): void;
}

/** A form's section for one model. */
export function ModelChoice({ title, role, path, hint, onPick, onRemove }: Props): VNode {
  return (
    <section class="field">
      <h2>{title}</h2>
      {path === undefined ? (
        <button class="add" onClick={onPick}>
          <Icon name="add" /> Choose the {role}…
        </button>
      ) : (
        <div class="model">
          <div class="name">
            <Tail text={shortName(path)} title={path} />
            <IconButton icon="edit" label={`Choose another ${role}`} onClick={onPick} />
            {onRemove && (
              <IconButton icon="close" label={`Remove the ${role}`} onClick={onRemove} />
            )}
          </div>
        </div>
      )}
      {hint && <p class="muted">{hint}</p>}
    </section>
  );
}
