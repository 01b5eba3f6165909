import { useLayoutEffect, useRef } from "preact/hooks";
import { useLatest } from "../lib/store";
import { theme } from "../lib/theme";
import { penFor } from "./ink";
import { type Figure, SaveFigure } from "./saving";
import { daytime } from "./timing";

export const FRAME_MS = 30;

interface Props {
  label: string;
  caption: string;
  /** For a saved picture. */
  legend?: Figure["legend"];
  /** Asked at every frame. The plot is drawn again when any of these changes. */
  state(): unknown[];
  draw(pen: CanvasRenderingContext2D, width: number, height: number): void;
}

/** A plot that draws itself, with buttons that save it. */
export function Canvas(props: Props) {
  const canvas = useRef<HTMLCanvasElement>(null);
  const latest = useLatest(props);
  useLayoutEffect(() => {
    const element = canvas.current!;
    let [width, height, drawnAt, frame] = [0, 0, 0, 0];
    let drawn: unknown[] = [];
    const observer = new ResizeObserver(() => {
      [width, height] = [element.clientWidth, element.clientHeight];
    });
    observer.observe(element);
    const draw = (now: number) => {
      frame = requestAnimationFrame(draw);
      if (now - drawnAt < FRAME_MS || !width) return;
      const state = [width, height, theme.value, daytime.value, ...latest.current.state()];
      if (state.length === drawn.length && state.every((each, index) => Object.is(each, drawn[index])))
        return;
      [drawn, drawnAt] = [state, now];
      latest.current.draw(penFor(element, width, height), width, height);
    };
    frame = requestAnimationFrame(draw);
    return () => {
      cancelAnimationFrame(frame);
      observer.disconnect();
    };
  }, []);
  const figure = () => ({
    ...props,
    width: canvas.current!.clientWidth,
    height: canvas.current!.clientHeight,
    caption: `${props.caption} · ${props.label}`,
  });
  return (
    <div class="plot">
      <canvas ref={canvas} role="img" aria-label={props.label} />
      <SaveFigure label={props.label} figure={figure} />
    </div>
  );
}
