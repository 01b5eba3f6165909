import { useEffect, useMemo, useState } from "preact/hooks";
import { api } from "../../api/client";
import { mayChange, useMe } from "../../api/lab";
import { type Query, useQuery } from "../../api/query";
import type { SessionDetail } from "../../api/types";
import { sessionName } from "../../lib/names";
import { go, link, useTitle } from "../../lib/router";
import { dateTime, duration } from "../../lib/time";
import { captionOf } from "../../plot/ink";
import { useChannelNotes } from "../../plot/names";
import { useOrigin } from "../../plot/timing";
import { Button, CopyButton } from "../../ui/button";
import { openDialog } from "../../ui/dialog";
import { tell } from "../../ui/notices";
import { Empty, Loaded, Origin, State, Tabs } from "../../ui/parts";
import { Days } from "../days";
import { SessionDetections, useAccepted, useDetections } from "../review/list";
import { montagesOf } from "../subjects/channels";
import { Analyses } from "./analyses/panel";
import { began, Details } from "./details";
import { Events, editEvent, useMarks } from "./events";
import { Export } from "./export";
import { Gaps, SettingsHistory } from "./history";
import { type Review, StoredTraces, useReview } from "./review";
import { StoredSpectrogram } from "./spectrogram";
import { addressOf } from "./view";

const GROWING_MS = 2000;

interface Props {
  session: SessionDetail;
  query: Query<SessionDetail>;
}

function SessionDays({ id }: { id: string }) {
  return <Days query={useQuery(() => api("get", "/sessions/{id}/days", { id }), [])} />;
}

function Plots({ session, review, editable }: { session: SessionDetail; review: Review; editable: boolean }) {
  const [edits, setEdits] = useState(0);
  const onEdit = () => setEdits((count) => count + 1);
  const detections = useDetections({ session: session.id, limit: 100 });
  const [own, accepted] = [useMarks(session, review.span, edits), useAccepted(detections.data?.items)];
  const marks = useMemo(() => [...own, ...accepted], [own, accepted]);
  const readable = [...(session.streams ?? []), ...review.montages];
  const panels = {
    Events: <Events session={session} review={review} editable={editable} edits={edits} onEdit={onEdit} />,
    Spectrogram: <StoredSpectrogram key={review.view.montage} review={review} />,
    Analysis: <Analyses review={review} marks={marks} />,
    Detections: (
      <SessionDetections session={session} streams={readable} editable={editable} query={detections} />
    ),
    Gaps: <Gaps session={session} review={review} />,
    Days: <SessionDays id={session.id} />,
    Settings: <SettingsHistory session={session} review={review} />,
  };
  const tab = Object.hasOwn(panels, review.view.tab) ? (review.view.tab as keyof typeof panels) : "Events";
  return (
    <>
      <StoredTraces
        review={review}
        marks={marks}
        onPick={editable ? (timeS) => editEvent(session, timeS, onEdit) : undefined}
      />
      <section class="panels tall" aria-label="Panels">
        <Tabs
          label="Panels"
          names={Object.keys(panels)}
          chosen={tab}
          onChange={(tab) => review.change({ tab })}
        >
          {panels[tab]}
        </Tabs>
      </section>
    </>
  );
}

function Session({ session, query }: Props) {
  const { id, streams = [] } = session;
  const name = sessionName(session);
  const mine = mayChange(useMe(), session);
  const review = useReview(
    { kind: "sessions", id, streams, durationS: session.duration_s },
    captionOf(name, session.simulated),
    montagesOf(session),
  );
  useChannelNotes(session);
  useOrigin(session.started_at);
  const recording = session.state === "recording";
  const readable = !session.problem && streams.length > 0 && session.duration_s > 0;
  useTitle(name);
  useEffect(() => {
    const timer = recording ? setInterval(() => document.hidden || query.reload(), GROWING_MS) : undefined;
    return () => clearInterval(timer);
  }, [recording]);
  const bin = async () => {
    await api("delete", "/sessions/{id}", { id });
    tell(`${name} is in the bin.`, { text: "Open the bin", href: link(["sessions"], { bin: 1 }) });
    go(["sessions"]);
  };
  return (
    <div class="workspace">
      <header class="workspace-head">
        <h1>{name}</h1>
        {(session.simulated || session.rig) && <Origin simulated={session.simulated} />}
        <State state={session.deleted_at ? "in the bin" : session.state} />
        <p class="standing muted">
          {began(session, dateTime)} · {duration(session.duration_s)}
        </p>
        <div class="row">
          {mine && recording && (
            <Button
              look="record"
              icon="stop"
              onClick={() => api("post", "/sessions/{id}/stop", { id }).then(query.set)}
            >
              Stop recording
            </Button>
          )}
          {mine && session.deleted_at && (
            <Button onClick={() => api("post", "/sessions/{id}/restore", { id }).then(query.set)}>
              Restore
            </Button>
          )}
          {mine && !session.deleted_at && !recording && (
            <Button icon="bin" label="Move to the bin" onClick={bin} />
          )}
          <CopyButton icon="link" text={() => addressOf(review.view)}>
            Copy link
          </CopyButton>
          <Button
            look="primary"
            icon="download"
            disabled={!readable}
            onClick={() =>
              openDialog("Export", <Export session={session} span={review.span} picks={review.view.picks} />)
            }
          >
            Export
          </Button>
        </div>
      </header>
      {readable ? (
        <Plots session={session} review={review} editable={mine && !session.deleted_at} />
      ) : (
        <div class="scope">
          <Empty title={session.problem ? "The recording does not open" : "No samples yet"}>
            {session.problem ?? session.reason}
          </Empty>
        </div>
      )}
      <div class="side">
        <Details session={session} query={query} editable={mine && !session.deleted_at} />
      </div>
    </div>
  );
}

export function SessionPage({ id }: { id: string }) {
  const query = useQuery(() => api("get", "/sessions/{id}", { id }), []);
  return <Loaded query={query}>{(session) => <Session session={session} query={query} />}</Loaded>;
}
