import { useEffect, useRef, useState } from "preact/hooks";
import { api, asProblem, url } from "../../api/client";
import { labStatus } from "../../api/lab";
import type { Schemas, SessionDetail } from "../../api/types";
import { plainly } from "../../lib/names";
import { download } from "../../lib/save";
import { recall, remember } from "../../lib/store";
import type { Span } from "../../plot/data";
import { type Picks, picked } from "../../plot/lanes";
import { ChannelBoxes } from "../../plot/tools";
import { Button } from "../../ui/button";
import { closeDialog } from "../../ui/dialog";
import { Check, Complaint, type Entries, Field, Form } from "../../ui/form";
import { complain, tell } from "../../ui/notices";
import { Banner, Meter } from "../../ui/parts";
import { Parts } from "./parts";

type Job = Schemas["Export"];
const POLL_MS = 400;
const fileOf = ({ id }: Job) => url("/exports/{id}/file", { id });

export function Remarks({ notices }: { notices: string[] }) {
  if (!notices.length) return null;
  return (
    <Banner tone="info">
      <ul>
        {notices.map((notice) => (
          <li key={notice}>{plainly(notice)}</li>
        ))}
      </ul>
    </Banner>
  );
}

function Direct({ href }: { href: string }) {
  return (
    <a class="button" href={href} download>
      Download without keeping it
    </a>
  );
}

function Progress({ first, direct }: { first: Job; direct: string }) {
  const [job, setJob] = useState(first);
  const state = useRef({ shown: true, cancelled: false }).current;
  useEffect(() => {
    // It outlives the dialog, so that a long export needs no watching.
    const follow = async (now: Job): Promise<void> => {
      setJob(now);
      if (now.state === "complete") download(fileOf(now), now.name);
      if (now.state === "complete" && !state.shown)
        tell([`${now.name} is ready.`, ...now.notices].join(" "), { text: "Download", href: fileOf(now) });
      if (now.state === "failed" && !state.shown) complain(now.error);
      if (now.state !== "running") return;
      await new Promise((done) => setTimeout(done, POLL_MS));
      if (state.cancelled) return;
      const again = (error: unknown): Job =>
        asProblem(error).passing ? now : { ...now, state: "failed", error: asProblem(error).message };
      const next = await api("get", "/exports/{id}", { id: now.id }).catch(again);
      if (!state.cancelled) follow(next);
    };
    follow(first);
    return () => {
      state.shown = false;
    };
  }, []);
  const cancel = async () => {
    state.cancelled = true;
    await api("delete", "/exports/{id}", { id: job.id });
    closeDialog();
  };
  return (
    <div class="stack">
      {job.state === "failed" ? (
        <Complaint>{job.error}</Complaint>
      ) : (
        <div class="stack tight">
          <p role="status">
            {job.state === "running"
              ? `Writing ${job.name}: ${Math.floor(100 * job.progress)}%`
              : `${job.name} is ready, and its download has begun.`}
          </p>
          <Meter label="Export progress" share={job.progress} />
          {job.state === "running" && (
            <p class="help">It goes on if you close this, and downloads when it is ready.</p>
          )}
        </div>
      )}
      <Remarks notices={job.notices} />
      <div class="row">
        {job.state === "running" ? (
          <Button onClick={cancel}>Cancel export</Button>
        ) : (
          <Button look="primary" onClick={closeDialog}>
            Done
          </Button>
        )}
        {job.over_quota && <Direct href={direct} />}
        {job.state === "complete" && (
          <a class="button" href={fileOf(job)} download={job.name}>
            Download again
          </a>
        )}
      </div>
    </div>
  );
}

export function Export({
  session,
  span,
  picks: shownPicks,
}: {
  session: SessionDetail;
  span: Span;
  picks: Picks;
}) {
  const streams = session.streams ?? [];
  const [job, setJob] = useState<Job | null>(null);
  const [part, setPart] = useState(false);
  const [picks, setPicks] = useState<Picks | null>(null);
  const [format, setFormat] = useState(recall("export format", "edf") as Schemas["NewExport"]["format"]);
  const [split, setSplit] = useState<"" | "hour" | "day">("");
  const [direct, setDirect] = useState({ href: "", needed: false });
  const chosen =
    picks && streams.map((stream) => ({ stream, at: picked(stream, picks) })).filter(({ at }) => at.length);
  const partial = chosen?.some(({ stream, at }) => at.length < stream.channels.length);
  const choice = {
    format,
    streams: chosen?.map(({ stream }) => stream.name),
    channels: partial
      ? chosen?.flatMap(({ stream, at }) => at.map((each) => stream.channels[each]!.name))
      : null,
  };
  const start = async (entries: Entries) => {
    if (chosen && !chosen.length) throw new Error("No channel is chosen. Tick at least one.");
    const asked = {
      ...choice,
      split: split || null,
      whole_subject: format === "bids" && entries.checked("whole_subject"),
      ...(part && { start_s: entries.number("start_s") ?? 0, stop_s: entries.number("stop_s") }),
    };
    const href = url("/sessions/{id}/export", { id: session.id, ...asked });
    setDirect({ href, needed: false });
    try {
      setJob(await api("post", "/exports", {}, { session: session.id, ...asked }));
    } catch (error) {
      setDirect({ href, needed: !!asProblem(error).extra.over_quota });
      throw error;
    }
    remember("export format", format);
  };
  if (job) return <Progress first={job} direct={direct.href} />;
  return (
    <Form submit="Download" onSubmit={start} extra={direct.needed && <Direct href={direct.href} />}>
      <Field
        label="Format"
        name="format"
        initial={format}
        onChoose={(value) => setFormat(value as typeof format)}
        options={Object.entries(labStatus.value?.export_formats ?? { edf: "EDF+" })}
        help={`Raw samples, with gaps and events.${session.simulated ? " The file says that they are simulated." : ""}`}
      />
      <Field
        label="Split"
        name="split"
        options={[
          ["", "One file"],
          ["hour", "A file for each hour"],
          ["day", "A file for each day"],
        ]}
        onChoose={(value) => setSplit(value as typeof split)}
        help={
          split && `By the clock in ${labStatus.value?.time_zone}. Take one part here, or all as a zip below.`
        }
      />
      {split && chosen?.length !== 0 && <Parts key={split} session={session} split={split} choice={choice} />}
      {session.subject && !split && (
        <Check name="whole_subject">With BIDS, every session of {session.subject.id}</Check>
      )}
      <Check checked={part} onChange={setPart}>
        Only a span
      </Check>
      {part && (
        <div class="fields">
          <Field
            label="From (s)"
            name="start_s"
            type="number"
            min={0}
            initial={Number(span.startS.toFixed(6))}
          />
          <Field label="To (s)" name="stop_s" type="number" min={0} initial={Number(span.stopS.toFixed(6))} />
        </div>
      )}
      <Check checked={picks !== null} onChange={(some) => setPicks(some ? shownPicks : null)}>
        Only some channels
      </Check>
      {picks && <ChannelBoxes streams={streams} picks={picks} onChange={setPicks} />}
    </Form>
  );
}
