import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { DrawnBox, Scene } from '../../src/protocol/detection';
import { formatPercent, plural } from '../../src/protocol/format';
import { Picture } from '../charts/Images';
import { Dropdown } from '../shared/controls';
import { Card } from '../shared/layout';

const percent = (share: number): string => `${100 * share}%`;

function Boxed({ scene, title, boxes }: { scene: Scene; title: string; boxes: DrawnBox[] }): VNode {
  return (
    <figure>
      <div class="frame">
        <Picture {...scene} bytes={atob(scene.pixels)} label={scene.name} />
        {boxes.map(({ box: [left, top, width, height], label, score }, at) => (
          <div
            key={at}
            class="box"
            title={score === undefined ? label : `${label}, ${formatPercent(score, 0)}`}
            style={{
              left: percent(left),
              top: percent(top),
              width: percent(width),
              height: percent(height),
            }}
          >
            <span>{label}</span>
          </div>
        ))}
      </div>
      <figcaption>
        {title} <span class="muted">{plural(boxes.length, 'box', 'boxes')}</span>
      </figcaption>
    </figure>
  );
}

export function Scenes({
  scenes,
  names,
}: {
  scenes: Scene[];
  names: Record<'expert' | 'result', string>;
}): VNode | null {
  const [chosen, setChosen] = useState<string>();
  const scene = scenes.find(({ name }) => name === chosen) ?? scenes.at(0);
  if (!scene) return null;
  const sides = [
    ['Annotations', scene.truth],
    [names.expert, scene.before],
    [names.result, scene.after],
  ] as const;
  return (
    <Card
      title="Boxes"
      caption="On the images where they differ most. Detections are drawn from a score of 50%."
      actions={
        <Dropdown
          label="Image"
          value={scene.name}
          choices={scenes.map(({ name }) => ({ value: name, label: name }))}
          onChange={setChosen}
        />
      }
      wide
    >
      <div class="scenes">
        {sides.map(
          ([title, boxes]) =>
            boxes && <Boxed key={title} scene={scene} title={title} boxes={boxes} />,
        )}
      </div>
    </Card>
  );
}
