// Detections as a table: the lab's, or one session's.

import { useMemo } from "preact/hooks";
import { api } from "../../api/client";
import { type Query, useQuery } from "../../api/query";
import type { Schemas, SessionDetail } from "../../api/types";
import { flatten } from "../../forms/schema";
import { pairsText, plainly } from "../../lib/names";
import { link } from "../../lib/router";
import { dateTime, duration } from "../../lib/time";
import { words } from "../../lib/units";
import type { Mark } from "../../plot/data";
import type { Shape } from "../../plot/lanes";
import { Button } from "../../ui/button";
import { closeDialog, confirmThen, openDialog } from "../../ui/dialog";
import { Check, type Entries, Field, Form } from "../../ui/form";
import { Empty, Facts, Loaded, Meter, State, Table } from "../../ui/parts";
import { askToDetect } from "./detect";

export type Detection = Schemas["StoredDetection"];

export const isUnderWay = ({ state }: Detection): boolean => state === "queued" || state === "running";

function About({ detection, reload }: { detection: Detection; reload(): Promise<void> }) {
  const { id, options } = detection;
  const save = async ({ text, checked }: Entries) => {
    const reviewers = text("reviewers")
      .split(",")
      .map((name) => name.trim())
      .filter(Boolean);
    await api("patch", "/detections/{id}", { id }, { reviewers, blind: checked("blind") });
    closeDialog();
    await reload();
  };
  const remove = () =>
    confirmThen("Delete this detection?", "Its verdicts stay with the session.", "Delete", () =>
      api("delete", "/detections/{id}", { id }).then(reload),
    );
  const given = flatten(options).filter(([, value]) => value !== null);
  return (
    <div class="stack">
      <Facts
        facts={{
          Asked: detection.created_at && dateTime(detection.created_at),
          Searched: `${duration(detection.recorded_s)} of signal in ${detection.stream}`,
          Channels: detection.channels.join(", "),
          "Marked bad": detection.bad_channels.join(", "),
          Options: pairsText(given),
          Software: `implantlab ${detection.software_version}`,
        }}
      />
      <Doubts detection={detection} />
      {detection.may_change && (
        <Form
          submit="Save"
          onSubmit={save}
          extra={
            <Button look="danger" onClick={remove}>
              Delete
            </Button>
          }
        >
          <Field
            label="Reviewers"
            name="reviewers"
            initial={detection.reviewers.join(", ")}
            help="Members' names, with commas between them. They need no access to the session."
          />
          <Check name="blind" initial={detection.blind}>
            Blind: hide its session, subject and group
          </Check>
        </Form>
      )}
    </div>
  );
}

export function Doubts({ detection: { reason, notices } }: { detection: Detection }) {
  return [reason ?? "", ...notices]
    .filter(Boolean)
    .map((text) => plainly(text))
    .map((text) => (
      <p key={text} class="flag warn">
        {text}
      </p>
    ));
}

export function DetectionTable({ items, reload }: { items: Detection[]; reload(): Promise<void> }) {
  const head = ["Detection", "Subject", "#Accepted", "#Rejected", "#Unreviewed", "State", ""];
  return (
    <Table list label="Detections" head={head}>
      {items.map((each) => {
        const { id, counts } = each;
        const title = `${words(each.kind)} in ${each.name}`;
        return (
          <tr key={id}>
            <td class="wraps">
              <a class="strong" href={link(["review", id])}>
                {title}
              </a>
            </td>
            <td class="wraps">
              {each.blind ? (
                <span class="muted">Hidden</span>
              ) : (
                [each.subject, each.group].filter(Boolean).join(", ") || null
              )}
            </td>
            <td class="number">{counts.accepted}</td>
            <td class="number">{counts.rejected}</td>
            <td class="number">{counts.unreviewed}</td>
            <td>
              <div class="row tight nowrap">
                <State state={each.state} />
                {isUnderWay(each) && <Meter label={`Progress of ${title}`} share={each.progress} />}
              </div>
            </td>
            <td class="actions">
              {each.may_change && isUnderWay(each) && (
                <Button
                  label={`Cancel ${title}`}
                  onClick={() => api("post", "/detections/{id}/cancel", { id }).then(reload)}
                >
                  Cancel
                </Button>
              )}
              <Button
                label={`Details of ${title}`}
                onClick={() => openDialog(title, <About detection={each} reload={reload} />)}
              >
                Details
              </Button>
            </td>
          </tr>
        );
      })}
    </Table>
  );
}

/** Asked again often while one is under way. */
export function useDetections(asked: { session?: string; offset?: number; limit: number }) {
  const query: Query<Schemas["Page_StoredDetection_"]> = useQuery(
    () => api("get", "/detections", asked),
    [asked],
  );
  const isBusy = query.data?.items.some(isUnderWay);
  useQuery(async () => isBusy && query.reload(), [], isBusy ? 1500 : 0);
  return query;
}

/** A session's accepted events, for its traces. Each detection lists all those of its kind. */
export function useAccepted(detections: Detection[] = []): Mark[] {
  const newest = [...new Map(detections.toReversed().map((each) => [each.kind, each])).values()];
  const wanted = newest.filter(({ counts }) => counts.accepted).map(({ id, counts }) => ({ id, ...counts }));
  const { data } = useQuery(
    () =>
      Promise.all(wanted.map(({ id }) => api("get", "/detections/{id}/events", { id, verdict: "accepted" }))),
    [wanted.map(({ id, accepted }) => [id, accepted])],
  );
  return useMemo(
    () =>
      (data ?? [])
        .flatMap(({ items }) => items)
        .map(({ time_s, duration_s, label }) => ({
          startS: time_s,
          stopS: time_s + duration_s,
          label,
          kind: "marker",
        })),
    [data],
  );
}

interface PanelProps {
  session: SessionDetail;
  streams: Shape[];
  editable: boolean;
  query: ReturnType<typeof useDetections>;
}

export function SessionDetections({ session, streams, editable, query }: PanelProps) {
  return (
    <>
      <div class="toolbar">
        <Button
          icon="plus"
          disabled={!editable}
          onClick={() => askToDetect([session], query.reload, streams)}
        >
          New detection
        </Button>
        <span class="help">
          It searches the whole session, keeps up while that records, and is kept for review.
        </span>
      </div>
      <Loaded query={query}>
        {({ items }) =>
          items.length ? (
            <DetectionTable items={items} reload={query.reload} />
          ) : (
            <Empty title="No detections yet" />
          )
        }
      </Loaded>
    </>
  );
}
