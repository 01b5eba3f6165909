import { useEffect, useRef, useState } from "preact/hooks";
import { api } from "../../api/client";
import { labStatus, useMe } from "../../api/lab";
import { useQuery } from "../../api/query";
import { link } from "../../lib/router";
import { useStore } from "../../lib/store";
import { dateTime, duration } from "../../lib/time";
import { bytes, plural } from "../../lib/units";
import { Button } from "../../ui/button";
import { openDialog } from "../../ui/dialog";
import { complain } from "../../ui/notices";
import { Card, Empty, Loaded, Origin, Page, Pager, Table } from "../../ui/parts";
import { chosenFiles, droppedFiles, type Picked } from "./picking";
import { Sender } from "./sender";

function send(files: Picked[]) {
  const [first] = files;
  if (!first) return;
  const name = files.length === 1 ? first.file.name : plural(files.length, "file");
  openDialog(`Upload ${name}`, <Sender files={files} />);
}

function chosen({ currentTarget: input }: { currentTarget: HTMLInputElement }) {
  send(chosenFiles(input.files));
  input.value = "";
}

function DropZone() {
  const input = useRef<HTMLInputElement>(null);
  const folder = useRef<HTMLInputElement>(null);
  const [over, setOver] = useState(false);
  const formats = Object.values(useStore(labStatus)?.import_formats ?? {});
  useEffect(() => {
    folder.current!.webkitdirectory = true;
  }, []);
  const drag = (event: DragEvent) => {
    event.preventDefault();
    setOver(event.type === "dragover");
    if (event.type === "drop" && event.dataTransfer) droppedFiles(event.dataTransfer).then(send, complain);
  };
  return (
    <section
      class={`drop-zone ${over ? "over" : ""}`}
      aria-label="Upload"
      onDragOver={drag}
      onDragLeave={drag}
      onDrop={drag}
    >
      <input ref={input} type="file" aria-label="File to upload" multiple hidden onChange={chosen} />
      <input ref={folder} type="file" aria-label="Folder to upload" hidden onChange={chosen} />
      <div class="row">
        <Button look="primary" icon="upload" onClick={() => input.current!.click()}>
          Upload a file
        </Button>
        <Button onClick={() => folder.current!.click()}>Upload a folder</Button>
      </div>
      <p class="muted">
        or drop files, a folder or a zip here.{formats.length > 0 && ` The lab reads ${formats.join(", ")}.`}
      </p>
    </section>
  );
}

export function UploadsPage() {
  const [offset, setOffset] = useState(0);
  const query = useQuery(() => api("get", "/files", { offset }), [offset], 10_000);
  return (
    <Page
      title="Uploads"
      lead="Recordings from elsewhere, to replay through an implant or to review as sessions."
    >
      {useMe().role !== "viewer" && <DropZone />}
      <Card flush>
        <Loaded query={query}>
          {(page) =>
            !page.total ? (
              <Empty title="No uploads yet">You see each one before it is used.</Empty>
            ) : (
              <>
                <Table
                  list
                  label="Uploads"
                  head={["Name", "Uploaded", "Owner", "#Signals", "#Length", "#Size"]}
                >
                  {page.items.map((file) => (
                    <tr key={file.id}>
                      <td class="wraps">
                        <a class="strong" href={link(["uploads", file.id])}>
                          {file.name}
                        </a>{" "}
                        {file.simulated && <Origin simulated />}
                      </td>
                      <td>{dateTime(file.created_at)}</td>
                      <td>
                        {file.owner} {file.shared && <span class="muted">· shared</span>}
                      </td>
                      <td class="number">{file.signals.length}</td>
                      <td class="number">{duration(file.duration_s)}</td>
                      <td class="number">{bytes(file.size_bytes)}</td>
                    </tr>
                  ))}
                </Table>
                <Pager page={page} onChange={setOffset} />
              </>
            )
          }
        </Loaded>
      </Card>
    </Page>
  );
}
