import { api, url } from "../../api/client";
import { labNow, mayChange, useMe } from "../../api/lab";
import { useQuery } from "../../api/query";
import { go, link, route, setQuery } from "../../lib/router";
import { useStore } from "../../lib/store";
import { dateTime, duration } from "../../lib/time";
import { Button } from "../../ui/button";
import { closeDialog, openDialog } from "../../ui/dialog";
import { Choice, type Entries, Field, Form } from "../../ui/form";
import { Icon } from "../../ui/icons";
import { tell } from "../../ui/notices";
import { Card, Facts, Loaded, Page } from "../../ui/parts";
import { useRigs } from "../rigs";
import { Calendar, type Entry } from "./calendar";
import { at, dateText, dateTimeText, daysLater, mondayOf } from "./days";
import { NewSchedule, Schedules } from "./schedules";

const LATE_MS = 60_000;
const NARROW = matchMedia("(max-width: 860px)");

/** The bookings, and with them the sessions and runs that keep a rig now. One with no end fills the days shown. */
async function calendarOf(span: { start: string; end: string; rig: string }): Promise<Entry[]> {
  const [bookings, uses] = await Promise.all([
    api("get", "/bookings", span),
    api("get", "/bookings/under-way", { rig: span.rig }),
  ]);
  const booked = ({ rig, owner, start, end }: (typeof uses)[number]) =>
    end &&
    bookings.some(
      (each) =>
        each.rig === rig &&
        each.owner === owner &&
        Date.parse(each.start) <= Date.parse(start) &&
        Date.parse(each.end) >= Date.parse(end) - LATE_MS,
    );
  const underWay = uses
    .filter((use) => !booked(use))
    .map(({ kind, end, ...use }) => ({
      ...use,
      id: `${kind} ${use.rig}`,
      title: kind === "run" ? "Run" : "Recording",
      end: end ?? span.end,
      schedule: null,
      underWay: end ? ("timed" as const) : ("open" as const),
    }));
  return [...bookings, ...underWay].sort((a, b) => Date.parse(a.start) - Date.parse(b.start));
}

export function BookingsPage() {
  const me = useMe();
  const { query: asked } = useStore(route);
  const rig = asked.get("rig") ?? "";
  const zone = Intl.DateTimeFormat().resolvedOptions().timeZone;
  const now = new Date(labNow());
  const given = new Date(`${asked.get("day")}T00:00`);
  const day = Number.isNaN(given.getTime()) ? at(now) : given;
  const [first, count] = NARROW.matches ? [day, 3] : [mondayOf(day), 7];
  const days = Array.from({ length: count }, (_, index) => daysLater(first, index));
  const span = { start: first.toISOString(), end: daysLater(first, count).toISOString(), rig };
  const query = useQuery(() => calendarOf(span), [span], 10_000);
  const schedules = useQuery(() => api("get", "/schedules", { rig, limit: 20 }), [rig], 10_000);
  const reload = () => Promise.all([query.reload(), schedules.reload()]);
  const everyRig = useRigs().rigs;
  const rigs = everyRig.filter(({ owner }) => !owner);
  const options = rigs.map(({ id, name }) => [id, name] as const);
  const nameOf = (id: string) => everyRig.find((each) => each.id === id)?.name ?? id;

  const book = (start: Date, end: Date) => {
    const save = async ({ text }: Entries) => {
      // The zone goes with the wall-clock times, so that the lab refuses one that daylight saving skips or repeats.
      const made = await api(
        "post",
        "/bookings",
        {},
        { rig: text("rig"), start: text("start"), end: text("end"), title: text("title"), time_zone: zone },
      );
      closeDialog();
      tell(`${nameOf(made.rig)} is booked from ${dateTime(made.start)}.`);
      if (made.start >= span.end || made.end <= span.start) setQuery({ day: dateText(new Date(made.start)) });
      await query.reload();
    };
    openDialog(
      "Book a rig",
      <Form submit="Book" onSubmit={save}>
        <Field label="Rig" name="rig" options={options} initial={rig || null} />
        <div class="fields">
          <Field label="Start" name="start" type="datetime-local" initial={dateTimeText(start)} required />
          <Field label="End" name="end" type="datetime-local" initial={dateTimeText(end)} required />
        </div>
        <Field
          label="Title"
          name="title"
          placeholder="Optional"
          help="Take the rig when your slot begins, or it is released for others."
        />
      </Form>,
    );
  };
  const open = (booking: Entry) => {
    if (booking.underWay) return go(["rigs", booking.rig]);
    const cancel = () => api("delete", "/bookings/{id}", { id: booking.id }).then(reload).then(closeDialog);
    const waitS = rigs.find(({ id }) => id === booking.rig)?.limits.no_show_s;
    const ahead = Date.parse(booking.end) > labNow();
    openDialog(
      booking.title || "Booking",
      <div class="stack">
        <Facts
          facts={{
            Rig: <a href={link(["rigs", booking.rig])}>{nameOf(booking.rig)}</a>,
            Owner: booking.owner,
            Start: dateTime(booking.start),
            End: dateTime(booking.end),
            "No-show":
              ahead && !booking.schedule && waitS && `Released if not taken within ${duration(waitS)}`,
          }}
        />
        <div class="row">
          {ahead && !booking.schedule && booking.owner === me.name && (
            <a class="button" href={link(["protocols"], { booking: booking.id })}>
              Run a protocol in it
            </a>
          )}
          {ahead && mayChange(me, booking) && (
            <Button look="danger" onClick={cancel}>
              {booking.schedule ? "Skip this session" : "Cancel booking"}
            </Button>
          )}
        </div>
      </div>,
    );
  };

  const mayBook = me.role !== "viewer" && rigs.length > 0;
  const nextHour = 60 * (now.getHours() + 1);
  const from = first > now ? first : now;
  const step = (by: number) => () => setQuery({ day: dateText(daysLater(first, by * count)) });
  const actions = (
    <>
      <a class="button" href={url("/bookings.ics", { rig, mine: mayBook })} download>
        <Icon name="download" />
        {mayBook ? "Mine as iCalendar" : "iCalendar"}
      </a>
      {mayBook && (
        <Button
          onClick={() =>
            openDialog(
              "Record on a schedule",
              <NewSchedule rigs={everyRig} first={rig} zone={zone} onMade={reload} />,
            )
          }
        >
          New schedule
        </Button>
      )}
      {mayBook && (
        <Button look="primary" icon="plus" onClick={() => book(at(from, nextHour), at(from, nextHour + 60))}>
          New booking
        </Button>
      )}
    </>
  );
  return (
    <Page
      title="Bookings"
      lead={`Times are in ${zone}.${mayBook ? " Click or drag on a day to book." : ""}`}
      actions={actions}
    >
      <Card flush>
        <div class="toolbar">
          <span class="joined">
            <Button icon="left" label="Earlier" onClick={step(-1)} />
            <Button onClick={() => setQuery({ day: null })}>Today</Button>
            <Button icon="right" label="Later" onClick={step(1)} />
          </span>
          <h2 aria-live="polite">
            {new Intl.DateTimeFormat(undefined, { dateStyle: "medium" }).formatRange(first, days.at(-1)!)}
          </h2>
          <span class="spacer" />
          <Choice
            bare
            label="Rig shown"
            value={rig}
            options={[["", "All rigs"], ...options]}
            onChange={(rig) => setQuery({ rig })}
          />
        </div>
        <Loaded query={query}>
          {(bookings) => (
            <Calendar
              days={days}
              bookings={bookings}
              nameOf={nameOf}
              onOpen={open}
              onChoose={mayBook ? book : undefined}
            />
          )}
        </Loaded>
      </Card>
      <Schedules query={schedules} onChange={reload} />
    </Page>
  );
}
