import { useLayoutEffect, useRef, useState } from "preact/hooks";
import { labNow, useMe } from "../../api/lab";
import type { Booking } from "../../api/types";
import { useTick } from "../../lib/store";
import { timeOfDay } from "../../lib/time";
import { clamp } from "../../lib/units";
import { at, DAY_MINUTES, dateText, minutesOf, place } from "./days";

const SLOT_MINUTES = 30;
const FIRST_HOUR_SHOWN = 7;
const percent = (share: number) => `${100 * share}%`;
const between = (from: number, to: number) => ({
  top: percent(from / DAY_MINUTES),
  height: percent((to - from) / DAY_MINUTES),
});

/** A booking, or a session or run that is under way. */
export type Entry = Booking & { underWay?: "timed" | "open" };

interface Props {
  days: Date[];
  bookings: Entry[];
  nameOf(rig: string): string;
  onOpen(booking: Entry): void;
  /** Left out for those who cannot book. */
  onChoose?(start: Date, end: Date): void;
}

function Day({ day, bookings, nameOf, onOpen, onChoose }: Props & { day: Date }) {
  const me = useMe();
  const [drag, setDrag] = useState<[number, number] | null>(null);
  const now = new Date(labNow());
  const past = dateText(now) === dateText(day) ? minutesOf(now) : now > day ? DAY_MINUTES : 0;
  const slotOf = (event: PointerEvent) => {
    const { top, height } = (event.currentTarget as Element).getBoundingClientRect();
    return (
      SLOT_MINUTES *
      Math.floor((clamp((event.clientY - top) / height, 0, 0.999) * DAY_MINUTES) / SLOT_MINUTES)
    );
  };
  const chosen =
    drag && ([Math.min(...drag), Math.max(...drag) + (drag[0] === drag[1] ? 60 : SLOT_MINUTES)] as const);
  const handlers = onChoose && {
    onPointerDown(event: PointerEvent) {
      if (event.button || (event.target as Element).closest("button") || slotOf(event) + SLOT_MINUTES <= past)
        return;
      (event.currentTarget as Element).setPointerCapture(event.pointerId);
      setDrag([slotOf(event), slotOf(event)]);
    },
    onPointerMove: (event: PointerEvent) => drag && setDrag([drag[0], slotOf(event)]),
    onPointerUp: () => chosen && onChoose(at(day, chosen[0]), at(day, chosen[1])),
    onLostPointerCapture: () => setDrag(null),
  };
  return (
    <div class={`day ${onChoose ? "open" : ""}`} {...handlers}>
      {past > 0 && <div class={`past ${past < DAY_MINUTES ? "today" : ""}`} style={between(0, past)} />}
      {place(bookings, day).map(({ item, from, to, column, columns }) => (
        <button
          key={item.id}
          type="button"
          class={`booking ${item.owner === me.name ? "mine" : ""} ${item.underWay ? "under-way" : ""}`}
          style={{
            ...between(from, to),
            left: percent(column / columns),
            width: `calc(${percent((item.underWay ? 0.7 : 1) / columns)} - 5px)`,
          }}
          onClick={() => onOpen(item)}
        >
          <span class="unseen">{day.toLocaleDateString(undefined, { dateStyle: "full" })}: </span>
          <strong>{nameOf(item.rig)}</strong>{" "}
          <span>{item.title ? `${item.title}, ${item.owner}` : item.owner}</span>{" "}
          <span>
            {item.underWay === "open" ? "Until stopped" : `${timeOfDay(item.start)}–${timeOfDay(item.end)}`}
          </span>
        </button>
      ))}
      {chosen && (
        <div class="booking mine chosen" style={between(chosen[0], Math.min(DAY_MINUTES, chosen[1]))} />
      )}
    </div>
  );
}

export function Calendar(props: Props) {
  useTick(30_000);
  const scroller = useRef<HTMLElement>(null);
  useLayoutEffect(() => {
    const element = scroller.current!;
    element.scrollTop = (element.querySelector(".hours")!.clientHeight * FIRST_HOUR_SHOWN) / 24 - 12;
  }, []);
  const today = dateText(new Date(labNow()));
  return (
    <section
      class="calendar"
      ref={scroller}
      tabIndex={0}
      aria-label="Calendar"
      style={{ "--days": props.days.length }}
    >
      <div class="day-name" />
      {props.days.map((day) => (
        <div key={dateText(day)} class={`day-name ${dateText(day) === today ? "today" : ""}`}>
          {day.toLocaleDateString(undefined, { weekday: "short" })} <strong>{day.getDate()}</strong>
        </div>
      ))}
      <div class="hours" aria-hidden="true">
        {Array.from({ length: 24 }, (_, hour) => (
          <span key={hour}>{hour > 0 && timeOfDay(new Date(2001, 0, 1, hour).getTime())}</span>
        ))}
      </div>
      {props.days.map((day) => (
        <Day key={dateText(day)} {...props} day={day} />
      ))}
    </section>
  );
}
