import type { VNode } from 'preact';
import { Icon, IconButton } from './controls';
import { Tail } from './layout';

interface Props {
  /** As it would follow "Choose". */
  label: string;
  path: string | undefined;
  onPick(): void;
  onRemove(): void;
}

/** A file or folder that a form can do without. */
export function PathField({ label, path, onPick, onRemove }: Props): VNode {
  if (path === undefined)
    return (
      <button class="add" onClick={onPick}>
        <Icon name="add" /> Choose {label}…
      </button>
    );
  return (
    <div class="model">
      <div class="name">
        <Tail text={path.split(/[\\/]/).slice(-2).join('/')} title={path} />
        <IconButton icon="edit" label={`Choose other ${label}`} onClick={onPick} />
        <IconButton icon="close" label={`Remove the ${label}`} onClick={onRemove} />
      </div>
    </div>
  );
}
