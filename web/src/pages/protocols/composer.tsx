// The editor, checked against the rig as it is typed, and the button that runs it.

import { useRef, useState } from "preact/hooks";
import { api, asProblem, Problem } from "../../api/client";
import { useMe } from "../../api/lab";
import { useQuery } from "../../api/query";
import { go, route } from "../../lib/router";
import { save } from "../../lib/save";
import { useSettled } from "../../lib/store";
import { dateTime, duration } from "../../lib/time";
import { bytes, plural } from "../../lib/units";
import { Button } from "../../ui/button";
import { Check, Choice } from "../../ui/form";
import { complain } from "../../ui/notices";
import { Card } from "../../ui/parts";
import { useRigs } from "../rigs";
import { Editor } from "./editor";

const FAST = /^pace: *fast\b/m;
const REAL_TIME = /^pace: *real_time\b/m;

export function Composer({
  text,
  chosenRig,
  onEdit,
  onChooseRig,
  onLoad,
}: {
  text: string;
  chosenRig: string | undefined;
  onEdit(text: string): void;
  onChooseRig(id: string): void;
  onLoad(text: string): void;
}) {
  const me = useMe();
  const file = useRef<HTMLInputElement>(null);
  const [bookingId, setBookingId] = useState(route.value.query.get("booking") ?? "");
  const [shared, setShared] = useState(false);
  const { rigs } = useRigs();
  const bookings = useQuery(() => api("get", "/bookings", { mine: true }), []).data ?? [];
  const booking = bookings.find(({ id }) => id === bookingId);
  const rig = booking?.rig ?? (chosenRig || null);
  const gone = rig && !rigs.some(({ id }) => id === rig) ? [[rig, rig] as const] : [];
  const settled = useSettled(text, 400);
  const check = useQuery(
    () => api("post", "/protocols/check", {}, { protocol: settled, rig }).catch(asProblem),
    [settled, rig],
  );
  const current = settled === text && !check.loading;
  const fault = check.data instanceof Problem ? check.data : null;
  const summary = check.data instanceof Problem ? null : check.data;

  const run = async () =>
    go(["runs", (await api("post", "/runs", {}, { protocol: text, rig, booking: booking?.id, shared })).id]);
  const open = () => {
    file.current!.files?.[0]?.text().then(onLoad, complain);
    file.current!.value = "";
  };
  const setFast = (fast: boolean) =>
    onEdit(
      fast
        ? REAL_TIME.test(text)
          ? text.replace(REAL_TIME, "pace: fast")
          : text.replace(/^steps:/m, "pace: fast\nsteps:")
        : text.replace(FAST, "pace: real_time"),
    );
  const actions = (
    <>
      <input
        ref={file}
        type="file"
        accept=".yaml,.yml,.json"
        aria-label="Protocol file"
        hidden
        onChange={open}
      />
      <Button icon="upload" onClick={() => file.current!.click()}>
        Open file
      </Button>
      <Button icon="download" onClick={() => save(new Blob([text]), `${summary?.name ?? "protocol"}.yaml`)}>
        Save file
      </Button>
    </>
  );
  return (
    <Card title="Editor" actions={actions} flush>
      <Editor text={text} line={fault?.extra.line} fault={fault?.message} onChange={onEdit} />
      {!fault && (
        <p class={`verdict ${current ? "" : "muted"}`} role="status">
          {summary
            ? `Ready for ${rigs.find(({ id, owner }) => owner && id === summary.rig)?.name ?? summary.rig}: ${duration(summary.duration_s)}, ${plural(summary.sessions, "session")}, about ${bytes(summary.size_bytes)}. ${summary.notices.join(" ")}`
            : "Checking…"}
        </p>
      )}
      <div class="toolbar foot">
        <Choice
          label="Rig"
          value={rig ?? ""}
          disabled={!!booking}
          options={[["", "The protocol's"], ...rigs.map(({ id, name }) => [id, name] as const), ...gone]}
          onChange={onChooseRig}
        />
        <Choice
          label="When"
          value={booking?.id ?? ""}
          options={[
            ["", "Next in line"],
            ...bookings.map(({ id, rig, start }) => [id, `${rig}, ${dateTime(start)}`] as const),
          ]}
          onChange={setBookingId}
        />
        <Check checked={FAST.test(text)} disabled={!/^steps:/m.test(text)} onChange={setFast}>
          Full speed
        </Check>
        <Check checked={shared} onChange={setShared}>
          Share with the lab
        </Check>
        <span class="spacer" />
        <Button
          look="primary"
          icon="play"
          disabled={me.role === "viewer" || (current && !!fault)}
          hint={me.role === "viewer" ? "A viewer cannot run protocols" : undefined}
          onClick={run}
        >
          Run
        </Button>
      </div>
    </Card>
  );
}
