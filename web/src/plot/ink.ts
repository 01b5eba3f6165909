// The theme's colours and type, for what is drawn on a canvas.
import { theme } from "../lib/theme";

const NAMES = ["surface", "text", "muted", "line", "grid", "accent", "warn", "bad", "gap"] as const;
const SERIES = 8;

export type Ink = Record<(typeof NAMES)[number], string> & { series(index: number): string; font: string };

const made = new Map<string, Ink>();

export function ink(): Ink {
  if (!made.has(theme.value)) {
    const style = getComputedStyle(document.documentElement);
    const read = (name: string) => style.getPropertyValue(`--${name}`).trim();
    const series = Array.from({ length: SERIES }, (_, index) => read(`series-${index}`));
    made.set(theme.value, {
      ...Object.fromEntries(NAMES.map((name) => [name, read(name)])),
      series: (index: number) => series[index % SERIES]!,
      font: `11px ${style.fontFamily}`,
    } as Ink);
  }
  return made.get(theme.value)!;
}

/** Sizes a canvas's pixels to its box, and gives a pen that draws in CSS pixels. */
export function penFor(
  canvas: HTMLCanvasElement,
  width: number,
  height: number,
  density = devicePixelRatio,
): CanvasRenderingContext2D {
  const [across, down] = [Math.round(width * density), Math.round(height * density)];
  if (canvas.width !== across || canvas.height !== down) [canvas.width, canvas.height] = [across, down];
  const pen = canvas.getContext("2d", { alpha: false })!;
  pen.setTransform(density, 0, 0, density, 0, 0);
  pen.fillStyle = ink().surface;
  pen.fillRect(0, 0, width + 1, height + 1);
  pen.font = ink().font;
  pen.textBaseline = "middle";
  return pen;
}

/** Shortened with an ellipsis to fit a width. */
export function fitted(pen: CanvasRenderingContext2D, text: string, width: number): string {
  const full = pen.measureText(text).width;
  return full <= width
    ? text
    : `${text.slice(0, Math.max(1, Math.floor((text.length * width) / full) - 2))}…`;
}

/** What a saved picture says of its data. Simulated data must say so wherever it goes. */
export const captionOf = (name: string, simulated: boolean): string =>
  simulated ? `Simulated · ${name}` : name;
