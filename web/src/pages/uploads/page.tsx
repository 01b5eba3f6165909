import { api, url } from "../../api/client";
import { mayChange, useMe } from "../../api/lab";
import { type Query, useQuery } from "../../api/query";
import type { FileDetail, Schemas } from "../../api/types";
import { go, useTitle } from "../../lib/router";
import { duration, exactTime } from "../../lib/time";
import { bytes, plural, quantity } from "../../lib/units";
import type { Mark } from "../../plot/data";
import { captionOf } from "../../plot/ink";
import { useOrigin } from "../../plot/timing";
import { Button } from "../../ui/button";
import { closeDialog, confirmThen, openDialog } from "../../ui/dialog";
import { Check, Field, Form } from "../../ui/form";
import { complain } from "../../ui/notices";
import { Facts, Loaded, Origin, Table } from "../../ui/parts";
import { Remarks } from "../sessions/export";
import { StoredTraces, useReview } from "../sessions/review";
import { Correct } from "./corrections";
import { Findings } from "./preview";
import { Replay } from "./replay";

const NO_MARKS: Mark[] = [];

/** A start with no zone is shown as the file has it, since the zone that the lab took for it is a guess. */
function started({
  started_at,
  assumptions,
}: Pick<Schemas["Preview"], "started_at" | "assumptions">): string {
  if (!started_at) return "The file does not say";
  const zone = assumptions.find(({ option }) => option === "time_zone");
  return zone ? `${exactTime(started_at, String(zone.value))}, by the file's clock` : exactTime(started_at);
}

function Upload({ file, query }: { file: FileDetail; query: Query<FileDetail> }) {
  const { id, name, preview } = file;
  const assumed = preview?.assumptions.map(({ message }) => message) ?? [];
  const me = useMe();
  const mine = mayChange(me, file);
  const review = useReview(
    { kind: "files", id, streams: file.streams ?? [], durationS: file.duration_s },
    captionOf(name, file.simulated),
  );
  useTitle(name);
  useOrigin(preview?.started_at);
  const rename = (
    <Form
      submit="Rename"
      onSubmit={({ text }) =>
        api("patch", "/files/{id}", { id }, { name: text("name") })
          .then(query.set)
          .then(closeDialog)
      }
    >
      <Field label="Name" name="name" initial={name} required />
    </Form>
  );
  const remove = () =>
    confirmThen(`Delete ${name}?`, "Sessions made from it stay.", "Delete upload", () =>
      api("delete", "/files/{id}", { id }).then(() => go(["uploads"])),
    );
  const share = (shared: boolean) => {
    query.set({ ...file, shared });
    api("patch", "/files/{id}", { id }, { shared }).catch(complain).then(query.reload);
  };
  return (
    <div class="workspace no-panels">
      <header class="workspace-head">
        <h1>{name}</h1>
        <span class="tag">Upload</span>
        {file.simulated && <Origin simulated />}
        <p class="standing muted">
          {plural(file.signals.length, "signal")} · {duration(file.duration_s)}
        </p>
        <div class="row">
          {mine && <Button icon="bin" label="Delete" onClick={remove} />}
          {mine && preview && (
            <Button
              hint="Its rates, units, start and whatever was assumed"
              onClick={() => openDialog(`Correct ${name}`, <Correct file={file} onDone={query.set} />, true)}
            >
              Correct
            </Button>
          )}
          {me.role !== "viewer" && (
            <>
              <Button
                hint="To mark, analyse and export it"
                onClick={async () => go(["sessions", (await api("post", "/files/{id}/session", { id })).id])}
              >
                Review as a session
              </Button>
              <Button
                look="primary"
                icon="play"
                onClick={() => openDialog("Replay through an implant", <Replay file={file} />)}
              >
                Replay
              </Button>
            </>
          )}
        </div>
      </header>
      <StoredTraces review={review} marks={NO_MARKS} />
      <div class="side">
        <section class="controls details" aria-label="Details">
          <header class="side-head">
            <h2>Details</h2>
            {mine && (
              <Button icon="edit" onClick={() => openDialog("Rename the upload", rename)}>
                Rename
              </Button>
            )}
          </header>
          <Remarks notices={file.notices.filter((notice) => !assumed.includes(notice))} />
          {preview && <Findings preview={preview} />}
          <Facts
            facts={{
              ...(preview && {
                Format: preview.format,
                Started: started(preview),
              }),
              Owner: file.owner,
              Uploaded: exactTime(file.created_at),
              Size: bytes(file.size_bytes),
              Events: file.n_events,
              File: (
                <a href={url("/files/{id}/original", { id })} download>
                  Download the original
                </a>
              ),
            }}
          />
          <Check checked={file.shared} disabled={!mine} onChange={share}>
            Share with the lab
          </Check>
          <Table label="Signals" head={["Signal", "Unit", "#Rate"]}>
            {file.signals.map((signal) => (
              <tr key={signal}>
                <td>{signal.name}</td>
                <td class="muted">{signal.unit}</td>
                <td class="number">{quantity(signal.rate_hz, "S/s", 7)}</td>
              </tr>
            ))}
          </Table>
        </section>
      </div>
    </div>
  );
}

export function UploadPage({ id }: { id: string }) {
  const query = useQuery(() => api("get", "/files/{id}", { id }), []);
  // A correction changes the samples, so the traces start afresh.
  return (
    <Loaded query={query}>
      {(file) => <Upload key={JSON.stringify(file.corrections)} file={file} query={query} />}
    </Loaded>
  );
}
