// A session's events: marks for the plot, a list, and the form that adds or changes one.

import { useMemo, useState } from "preact/hooks";
import { api } from "../../api/client";
import { useQuery } from "../../api/query";
import type { SessionDetail, SessionEvent } from "../../api/types";
import { flatten } from "../../forms/schema";
import { eventName, pairsText } from "../../lib/names";
import { clock, duration } from "../../lib/time";
import { words } from "../../lib/units";
import type { Mark, Span } from "../../plot/data";
import { Button } from "../../ui/button";
import { closeDialog, confirmThen, openDialog } from "../../ui/dialog";
import { Choice, type Entries, Field, Form } from "../../ui/form";
import { Empty, Loaded, Pager, Table } from "../../ui/parts";
import type { Review } from "./review";

const KINDS = ["marker", "action", "settings", "rule", "device"];
const MOST_MARKS = 5000;
const PAGE = 100;

/** All of them if they are few enough, and else some from all over the span. `edits` counts changes made here. */
export function useMarks(session: SessionDetail, span: Span, edits: number): Mark[] {
  const [many, setMany] = useState(false);
  const where = many ? { start_s: span.startS, stop_s: span.stopS } : {};
  const { data } = useQuery(async () => {
    // Apart, so that a simulator's spikes cannot crowd out the markers.
    const ask = (kind: string[]) =>
      api("get", "/sessions/{id}/events", {
        id: session.id,
        kind,
        limit: MOST_MARKS,
        spread: true,
        ...where,
      });
    const pages = await Promise.all([ask(KINDS), ask(["truth"])]);
    if (pages.some(({ total }) => total > MOST_MARKS)) setMany(true);
    return pages.flatMap(({ items }) => items);
  }, [session.duration_s, edits, where]);
  return useMemo(
    () =>
      (data ?? []).map(({ time_s, duration_s, label, kind, data }) => ({
        startS: time_s,
        stopS: time_s + duration_s,
        label,
        kind,
        data,
      })),
    [data],
  );
}

/** The time of the main stream's nearest sample. */
function onSample({ streams }: SessionDetail, timeS: number): number {
  const segment = streams?.[0]?.segments.findLast(({ start_s }) => start_s <= timeS);
  if (!segment) return timeS;
  const steps = Math.min(
    segment.stop - segment.start - 1,
    Math.round((timeS - segment.start_s) * segment.rate_hz),
  );
  return Number((segment.start_s + steps / segment.rate_hz).toFixed(9));
}

export function editEvent(session: SessionDetail, event: SessionEvent | number, done: () => void): void {
  const old = typeof event === "number" ? null : event;
  const save = async (entries: Entries) => {
    const body = {
      label: entries.text("label"),
      time_s: entries.number("time_s"),
      duration_s: entries.number("duration_s") ?? 0,
    };
    if (old) await api("patch", "/sessions/{id}/events/{event}", { id: session.id, event: old.id }, body);
    else await api("post", "/sessions/{id}/events", { id: session.id }, body);
    done();
    closeDialog();
  };
  openDialog(
    old ? "Edit the event" : "New marker",
    <Form submit="Save" onSubmit={save}>
      <Field label="Label" name="label" initial={old?.label} required />
      <div class="fields">
        <Field
          label="Time (s)"
          name="time_s"
          type="number"
          min={0}
          initial={old?.time_s ?? onSample(session, event as number)}
          required
        />
        <Field label="Length (s)" name="duration_s" type="number" min={0} initial={old?.duration_s ?? 0} />
      </div>
    </Form>,
  );
}

const detailsOf = ({ kind, data }: SessionEvent) => (kind === "settings" ? "" : pairsText(flatten(data)));

interface Props {
  session: SessionDetail;
  review: Review;
  editable: boolean;
  edits: number;
  onEdit(): void;
}

export function Events({ session, review, editable, edits, onEdit }: Props) {
  const { id } = session;
  const [{ kind, offset }, setAsked] = useState({ kind: "", offset: 0 });
  const query = useQuery(
    () => api("get", "/sessions/{id}/events", { id, kind: kind ? [kind] : KINDS, offset, limit: PAGE }),
    [kind, offset, edits, session.duration_s],
  );
  const remove = (event: SessionEvent) =>
    confirmThen(
      `Remove “${eventName(event)}”?`,
      "It will be left out of plots and exports.",
      "Remove event",
      () => api("delete", "/sessions/{id}/events/{event}", { id, event: event.id }).then(onEdit),
    );
  const kinds = [
    ["", "All"],
    ...KINDS.map((each) => [each, words(each)] as const),
    ...(session.simulated ? [["truth", "Ground truth"] as const] : []),
  ] as const;
  return (
    <>
      <div class="toolbar">
        <Choice
          label="Kind"
          value={kind}
          options={kinds}
          onChange={(kind) => setAsked({ kind, offset: 0 })}
        />
        {editable && (
          <>
            <Button
              icon="flag"
              onClick={() => editEvent(session, (review.span.startS + review.span.stopS) / 2, onEdit)}
            >
              Add marker
            </Button>
            <span class="help">Or double-click the traces.</span>
          </>
        )}
      </div>
      <Loaded query={query}>
        {(page) => (
          <>
            {!page.total && <Empty title="No events of this kind" />}
            {page.total > 0 && (
              <Table list label="Events" head={["Time", "Label", "Kind", "Length", "Details", ""]}>
                {page.items.map((event) => (
                  <tr key={event.id}>
                    <td>
                      <button
                        type="button"
                        class="text-button"
                        onClick={() => review.goTo(event.time_s, event.duration_s)}
                      >
                        {clock(event.time_s, 3)}
                      </button>
                    </td>
                    <td class="wraps">{eventName(event)}</td>
                    <td class="muted">{words(event.kind)}</td>
                    <td class="muted">{event.duration_s > 0 && duration(event.duration_s)}</td>
                    <td class="muted wraps">{detailsOf(event)}</td>
                    <td class="actions">
                      {editable && (
                        <Button
                          look="quiet"
                          icon="edit"
                          label={`Edit ${eventName(event)}`}
                          onClick={() => editEvent(session, event, onEdit)}
                        />
                      )}
                      {editable && (
                        <Button
                          look="quiet"
                          icon="bin"
                          label={`Remove ${eventName(event)}`}
                          onClick={() => remove(event)}
                        />
                      )}
                    </td>
                  </tr>
                ))}
              </Table>
            )}
            <Pager page={page} onChange={(offset) => setAsked({ kind, offset })} />
          </>
        )}
      </Loaded>
    </>
  );
}
