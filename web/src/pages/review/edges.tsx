// An event's two edges over the traces, to drag or to move with the arrow keys.
import { useLayoutEffect, useRef, useState } from "preact/hooks";
import { clamp } from "../../lib/units";
import { lengthOf, type Span } from "../../plot/data";
import { boxFor } from "../../plot/painter";
import { position } from "../../plot/timing";

const KEY_STEPS = 200;

interface Props {
  event: Span;
  shown: Span;
  durationS: number;
  onChange?(event: Span): void;
}

export function Edges({ event, shown, durationS, onChange }: Props) {
  const holder = useRef<HTMLDivElement>(null);
  const [box, setBox] = useState(boxFor(0, 0));
  const [dragged, setDragged] = useState<Span | null>(null);
  useLayoutEffect(() => {
    const plot = holder.current!.parentElement!;
    const observer = new ResizeObserver(() => setBox(boxFor(plot.clientWidth, plot.clientHeight)));
    observer.observe(plot);
    return () => observer.disconnect();
  }, []);
  const now = dragged ?? event;
  const percent = (timeS: number) => (100 * (timeS - shown.startS)) / lengthOf(shown);

  const edge = (side: "startS" | "stopS", label: string) => {
    const [least, most] = side === "startS" ? [0, now.stopS] : [now.startS, durationS];
    const movedTo = (timeS: number) => ({ ...now, [side]: clamp(timeS, least, most) });
    const drag = (pointer: PointerEvent) => {
      if (!(pointer.currentTarget as Element).hasPointerCapture(pointer.pointerId)) return;
      const share = clamp((pointer.clientX - holder.current!.getBoundingClientRect().left) / box.width, 0, 1);
      setDragged(movedTo(shown.startS + share * lengthOf(shown)));
    };
    const drop = () => {
      if (dragged) onChange?.(dragged);
      setDragged(null);
    };
    const nudge = (key: KeyboardEvent) => {
      const by = { ArrowLeft: -1, ArrowRight: 1 }[key.key];
      if (!by) return;
      key.preventDefault();
      setDragged(movedTo(now[side] + (by * lengthOf(shown)) / KEY_STEPS));
    };
    return (
      <div
        class={`edge ${side === "startS" ? "start" : "stop"}`}
        style={{ left: `${percent(now[side])}%` }}
        role="slider"
        tabIndex={0}
        aria-label={label}
        aria-valuemin={least}
        aria-valuemax={most}
        aria-valuenow={now[side]}
        aria-valuetext={position(now[side], 2)}
        onPointerDown={(pointer) => pointer.currentTarget.setPointerCapture(pointer.pointerId)}
        onPointerMove={drag}
        onPointerUp={drop}
        onPointerCancel={() => setDragged(null)}
        onKeyDown={nudge}
        onKeyUp={drop}
      />
    );
  };
  return (
    <div
      class="edges"
      ref={holder}
      style={{
        left: `${box.left}px`,
        top: `${box.top}px`,
        width: `${box.width}px`,
        height: `${box.height}px`,
      }}
    >
      <div
        class="extent"
        style={{ left: `${percent(now.startS)}%`, width: `${percent(now.stopS) - percent(now.startS)}%` }}
      />
      {onChange && edge("startS", "Start of the event")}
      {onChange && edge("stopS", "End of the event")}
    </div>
  );
}
