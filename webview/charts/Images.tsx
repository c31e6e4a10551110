import type { VNode } from 'preact';
import { useLayoutEffect, useMemo, useRef } from 'preact/hooks';
import type { ImagesChart } from '../../src/protocol/charts';

interface Props extends Pick<ImagesChart, 'width' | 'height' | 'channels'> {
  /** A character for each byte. */
  bytes: string;
  label: string;
}

/** On a canvas, since the page may load no image. */
export function Picture({ width, height, channels, bytes, label }: Props): VNode {
  const canvas = useRef<HTMLCanvasElement>(null);
  useLayoutEffect(() => {
    const rgba = new Uint8ClampedArray(4 * width * height).map((_, at) =>
      at % 4 === 3 ? 255 : bytes.charCodeAt((at >> 2) * channels + ((at % 4) % channels)),
    );
    canvas.current?.getContext('2d')?.putImageData(new ImageData(rgba, width, height), 0, 0);
  }, [bytes, width, height, channels]);
  return <canvas ref={canvas} width={width} height={height} role="img" aria-label={label} />;
}

/** More labelled pictures than this take a whole row of the page, six across. */
export const MOST_FEW = 12;

export function Images({ chart }: { chart: ImagesChart }): VNode {
  const { count, labels, pixels } = chart;
  const bytes = useMemo(() => atob(pixels), [pixels]);
  const each = bytes.length / count;
  return (
    <div
      class={
        count === 1
          ? 'images one'
          : !labels
            ? 'images'
            : count > MOST_FEW
              ? 'images many'
              : 'images few'
      }
    >
      {Array.from({ length: count }, (_, at) => (
        <figure key={at}>
          <Picture
            {...chart}
            bytes={bytes.slice(at * each, (at + 1) * each)}
            label={labels?.[at] ?? `Image ${at + 1}`}
          />
          {labels && <figcaption class="muted">{labels[at]}</figcaption>}
        </figure>
      ))}
    </div>
  );
}
