// Colours for canvases, which cannot use CSS variables. Every scale is safe for colour blindness.
import { useEffect, useState } from 'preact/hooks';

export type Rgb = [number, number, number];

export interface Theme {
  text: string;
  grid: string;
  font: string;
  /** From nothing to most, steadily further from the background in lightness. */
  sequential: Rgb[];
  /** Blue for negative, the background's lightness for zero, orange for positive. */
  diverging: Rgb[];
  /** After Okabe and Ito. */
  categories: string[];
}

/** For NaN and infinity: a colour that neither scale has. */
export const NON_FINITE: Rgb = [0, 200, 110];

export function rgbOf(hex: string): Rgb {
  const [red, green, blue] = [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16));
  return [red, green, blue];
}

const DARK = {
  sequential: ['#23262f', '#35427f', '#84499a', '#d96a62', '#fbd07a'].map(rgbOf),
  diverging: ['#b5e0ff', '#3585cc', '#202226', '#c46a1e', '#ffd79e'].map(rgbOf),
  categories: [
    '#56b4e9',
    '#e69f00',
    '#2dbd93',
    '#cc79a7',
    '#f0e442',
    '#4a7fd6',
    '#e2672a',
    '#b0b0b0',
  ],
};
const LIGHT = {
  sequential: ['#f6f3ec', '#fad9a2', '#ee9468', '#ad4a88', '#40226e'].map(rgbOf),
  diverging: ['#123f7c', '#5ba0d8', '#f8f8f6', '#ee9b4a', '#8c3505'].map(rgbOf),
  categories: [
    '#0072b2',
    '#e69f00',
    '#009e73',
    '#cc79a7',
    '#56b4e9',
    '#d55e00',
    '#b8a900',
    '#666666',
  ],
};

function readTheme(): Theme {
  const style = getComputedStyle(document.body);
  const light = /vscode-(high-contrast-)?light/.test(document.body.className);
  const grid = light ? 'rgb(0 0 0 / 0.09)' : 'rgb(255 255 255 / 0.1)';
  return { text: style.color, grid, font: style.fontFamily, ...(light ? LIGHT : DARK) };
}

export function useTheme(): Theme {
  const [theme, setTheme] = useState(readTheme);
  useEffect(() => {
    const observer = new MutationObserver(() => setTheme(readTheme()));
    observer.observe(document.body, { attributeFilter: ['class', 'data-vscode-theme-id'] });
    return () => observer.disconnect();
  }, []);
  return theme;
}

export function categoryColour({ categories }: Theme, index: number): string {
  return categories[index % categories.length];
}

/** The colour at a position from 0 to 1 along evenly spaced stops. */
export function colourAt(stops: Rgb[], position: number): Rgb {
  const place = Math.max(0, Math.min(1, position)) * (stops.length - 1);
  const index = Math.min(stops.length - 2, Math.floor(place));
  const mix = (channel: number): number =>
    Math.round(
      stops[index][channel] + (stops[index + 1][channel] - stops[index][channel]) * (place - index),
    );
  return [mix(0), mix(1), mix(2)];
}

export function css(colour: Rgb): string {
  return `rgb(${colour.join(' ')})`;
}

/** Black or white, whichever reads better on the colour. */
export function inkOn([red, green, blue]: Rgb): string {
  return 0.299 * red + 0.587 * green + 0.114 * blue > 132 ? '#111' : '#fff';
}
