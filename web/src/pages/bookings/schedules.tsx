// Sessions that repeat: making a schedule, and how each has gone.
import { useState } from "preact/hooks";
import { api } from "../../api/client";
import { labNow, mayChange, useMe } from "../../api/lab";
import type { Query } from "../../api/query";
import type { Rig, Schemas } from "../../api/types";
import { link } from "../../lib/router";
import { dateTime, duration } from "../../lib/time";
import { plural } from "../../lib/units";
import { Button } from "../../ui/button";
import { closeDialog, confirmThen } from "../../ui/dialog";
import { Choice, type Entries, Field, Form } from "../../ui/form";
import { tell } from "../../ui/notices";
import { Card, State, Table } from "../../ui/parts";
import { StoreFields, storeOf } from "../rig/keeping";
import { at, dateTimeText, daysLater } from "./days";

type Schedule = Schemas["Schedule"];

export function NewSchedule({
  rigs,
  first,
  zone,
  onMade,
}: {
  rigs: Rig[];
  first: string;
  zone: string;
  onMade(): unknown;
}) {
  const [id, setId] = useState(first || rigs[0]!.id);
  const streams = rigs.find((rig) => rig.id === id)?.streams ?? [];
  const now = new Date(labNow());
  const save = async (entries: Entries) => {
    const { text, number } = entries;
    const made = await api(
      "post",
      "/schedules",
      {},
      {
        rig: id,
        name: text("name").trim() || null,
        start: text("start"),
        until: text("until"),
        time_zone: zone,
        duration_s: Math.round(60_000 * number("duration_s")!) / 1000,
        every_s: Math.round(3600 * number("every_s")!),
        store: storeOf(streams, entries),
      },
    );
    closeDialog();
    tell(`${plural(made.ahead, "session")} booked, from ${dateTime(made.next_start ?? made.start)}.`);
    await onMade();
  };
  return (
    <Form submit="Schedule" onSubmit={save}>
      <Choice label="Rig" value={id} options={rigs.map((rig) => [rig.id, rig.name])} onChange={setId} />
      <Field
        label="Name"
        name="name"
        placeholder="Optional"
        help="The rig's present settings are kept for it."
      />
      <div class="fields">
        <Field label="Record for (minutes)" name="duration_s" type="number" initial={10} min={0} required />
        <Field label="Every (hours)" name="every_s" type="number" initial={4} min={0} required />
      </div>
      <div class="fields">
        <Field
          label="First start"
          name="start"
          type="datetime-local"
          initial={dateTimeText(at(now, 60 * (now.getHours() + 1)))}
          required
        />
        <Field
          label="Until"
          name="until"
          type="datetime-local"
          initial={dateTimeText(daysLater(now, 8))}
          required
        />
      </div>
      <details key={id}>
        <summary>Store less</summary>
        <StoreFields streams={streams} />
      </details>
    </Form>
  );
}

export function Schedules({ query, onChange }: { query: Query<{ items: Schedule[] }>; onChange(): unknown }) {
  const me = useMe();
  const cancel = ({ id, name }: Schedule) =>
    confirmThen(
      `Cancel ${name}?`,
      "Its slots are freed. A session under way goes on.",
      "Cancel schedule",
      () => api("delete", "/schedules/{id}", { id }).then(onChange),
    );
  if (!query.data?.items.length) return null;
  return (
    <Card flush title="Schedules">
      <Table
        list
        label="Schedules"
        head={["Name", "Rig", "Owner", "Records", "Next", "Sessions", "State", ""]}
      >
        {query.data.items.map((each) => (
          <tr key={each.id}>
            <td class="strong wraps">{each.name}</td>
            <td>
              <a href={link(["rigs", each.rig, "log"])}>{each.rig}</a>
            </td>
            <td>{each.owner}</td>
            <td class="wraps">
              {duration(each.duration_s)} every {duration(each.every_s)}, until {dateTime(each.until)}
            </td>
            <td>{each.next_start && dateTime(each.next_start)}</td>
            <td>
              {each.begun} begun, {each.missed} missed, {each.ahead} ahead
            </td>
            <td>
              <State state={each.state} />
            </td>
            <td class="actions">
              {each.state === "active" && mayChange(me, each) && (
                <Button look="quiet" icon="bin" label={`Cancel ${each.name}`} onClick={() => cancel(each)} />
              )}
            </td>
          </tr>
        ))}
      </Table>
    </Card>
  );
}
