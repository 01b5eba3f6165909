// The two coils from the side. Dragging the implant's moves it on the rig.
import { useRef, useState } from "preact/hooks";
import { api } from "../../api/client";
import type { Query } from "../../api/query";
import type { Rig } from "../../api/types";
import { clamp, number, quantity } from "../../lib/units";
import { complain } from "../../ui/notices";
import { Meter } from "../../ui/parts";
import { holds } from "./standing";

export interface Place {
  separation_mm: number;
  offset_mm: number;
}

/** What the picture has room for. The settings go further. */
const REACH = { nearest_mm: 2, furthest_mm: 80, offset_mm: 30 };
const [LEFT, AXIS, PER_MM, PER_OFFSET_MM, RADIUS] = [26, 84, 2.6, 1.3, 36];
const FULL_SUPPLY_V = 3.3;
const BETWEEN_SENDS_MS = 200;

interface Props {
  rig: Rig;
  query: Query<Rig>;
  place: Place;
  supplyV: number | undefined;
  down: boolean;
}

export function Coils({ rig, query, place, supplyV, down }: Props) {
  const [moved, setMoved] = useState<Place | null>(null);
  const waiting = useRef<{ next: Place | null; sending: boolean }>({ next: null, sending: false }).current;
  const { separation_mm, offset_mm } = moved ?? place;

  const move = async (separation: number, offset: number) => {
    waiting.next = {
      separation_mm: clamp(Math.round(separation), REACH.nearest_mm, REACH.furthest_mm),
      offset_mm: clamp(Math.round(offset), 0, REACH.offset_mm),
    };
    setMoved(waiting.next);
    if (waiting.sending) return;
    waiting.sending = true;
    try {
      while (waiting.next) {
        const link: Place = waiting.next;
        waiting.next = null;
        query.set(await api("patch", "/rigs/{id}/settings", { id: rig.id }, { link }));
        await new Promise((done) => setTimeout(done, BETWEEN_SENDS_MS));
      }
    } catch (error) {
      complain(error);
    }
    waiting.sending = false;
    setMoved(null);
  };
  const grip = useRef({ x: 0, y: 0 });
  const pointOf = (event: PointerEvent) => {
    const frame = (event.currentTarget as SVGGElement).ownerSVGElement!.getScreenCTM()!.inverse();
    return new DOMPoint(event.clientX, event.clientY).matrixTransform(frame);
  };
  const x = LEFT + PER_MM * Math.min(separation_mm, REACH.furthest_mm);
  const y = AXIS - PER_OFFSET_MM * Math.min(offset_mm, REACH.offset_mm);
  const handlers = {
    onPointerDown(event: PointerEvent) {
      (event.currentTarget as Element).setPointerCapture(event.pointerId);
      grip.current = { x: pointOf(event).x - x, y: pointOf(event).y - y };
    },
    onPointerMove(event: PointerEvent) {
      if (!(event.currentTarget as Element).hasPointerCapture(event.pointerId)) return;
      const at = pointOf(event);
      move((at.x - grip.current.x - LEFT) / PER_MM, (AXIS - at.y + grip.current.y) / PER_OFFSET_MM);
    },
    onKeyDown(event: KeyboardEvent) {
      const [across, up] =
        { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] }[event.key] ?? [];
      if (across === undefined) return;
      event.preventDefault();
      const step = event.shiftKey ? 10 : 1;
      move(separation_mm + step * across, offset_mm + step * up!);
    },
  };
  const share = (supplyV ?? 0) / FULL_SUPPLY_V;
  return (
    <section class="scene" aria-label="Coils">
      <svg viewBox="0 0 260 156" aria-label="The reader's coil and the implant's, from the side">
        {[10, 20, 30, 40].map((mm) => (
          <path
            key={mm}
            class="field-line"
            opacity={0.7 - mm / 75}
            d={`M${LEFT} ${AXIS - RADIUS - mm / 5}a${PER_MM * mm} ${RADIUS + mm / 5} 0 010 ${2 * (RADIUS + mm / 5)}`}
          />
        ))}
        <path class="guide" stroke-dasharray="3 3" d={`M${LEFT} ${AXIS}H244M${x} ${y}V136`} />
        <path class="guide" d={`M${LEFT} 136H${LEFT + 80 * PER_MM}`} />
        {[0, 20, 40, 60, 80].map((mm) => (
          <g key={mm} transform={`translate(${LEFT + mm * PER_MM} 136)`}>
            <path class="guide" d="M0 0v4" />
            <text y="15">{mm === 80 ? "80 mm" : mm}</text>
          </g>
        ))}
        <ellipse class="coil" cx={LEFT} cy={AXIS} rx="7" ry={RADIUS} />
        <text x={LEFT} y={AXIS - RADIUS - 12}>
          Reader
        </text>
        <g
          class={`implant ${down ? "down" : ""}`}
          transform={`translate(${x} ${y})`}
          role="slider"
          tabindex={0}
          aria-label="Implant coil"
          aria-disabled={!holds(rig)}
          aria-valuemin={REACH.nearest_mm}
          aria-valuemax={Math.max(REACH.furthest_mm, separation_mm)}
          aria-valuenow={separation_mm}
          aria-valuetext={`${separation_mm} mm apart, ${offset_mm} mm off the axis`}
          {...(holds(rig) && handlers)}
        >
          <rect class="grip" x="-18" y={-RADIUS - 4} width="44" height={2 * RADIUS + 8} rx="8" />
          <ellipse class="coil" rx="7" ry={RADIUS} />
          <rect class="chip" x="8" y="-6" width="12" height="12" rx="2" />
        </g>
      </svg>
      <div class="gauge">
        <span>Supply {supplyV === undefined ? "–" : quantity(supplyV, "V")}</span>
        <Meter label="Supply" share={share} warn={down} />
        {down && <span class="flag warn">Link down</span>}
      </div>
      <p class="help">
        {number(separation_mm)} mm apart, {number(offset_mm)} mm off axis. {holds(rig) && "Drag the coil."}
      </p>
    </section>
  );
}
