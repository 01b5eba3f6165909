// What the lab has to tell, and where it is sent.
import { useEffect, useState } from "preact/hooks";
import { api } from "../api/client";
import { useMe } from "../api/lab";
import { useQuery } from "../api/query";
import type { Schemas } from "../api/types";
import { link } from "../lib/router";
import { Store } from "../lib/store";
import { exactTime, when } from "../lib/time";
import { plural, words } from "../lib/units";
import { Button } from "../ui/button";
import { Check, type Entries, Field, Form } from "../ui/form";
import { tell } from "../ui/notices";
import { Banner, Card, Empty, Loaded, Page, Pager, Table } from "../ui/parts";

type Settings = Schemas["AlertSettings"];
const CHECK_MS = 15_000;
const TONES: Record<string, string> = {
  interrupted: "warn",
  silent: "warn",
  link_loss: "warn",
  clipping: "warn",
  missed: "warn",
  disarmed: "warn",
  low_disk: "bad",
  low_quota: "bad",
  marks: "bad",
  offline: "bad",
  cut_off: "bad",
  resumed: "good",
  recovered: "good",
};

export const unreadAlerts = new Store(0);

export function useUnreadAlerts(name: string): void {
  const { data } = useQuery(() => api("get", "/alerts", { limit: 1 }), [name], CHECK_MS);
  useEffect(() => unreadAlerts.set(data?.unread ?? 0), [data]);
}

/** Of an alert or of a line in a rig's log. */
export function Kind({ kind }: { kind: string }) {
  return <span class={`state ${TONES[kind] ?? ""}`}>{words(kind)}</span>;
}

function Sending({ settings, onSaved }: { settings: Settings; onSaved(settings: Settings): void }) {
  const kinds = settings.kinds.filter((kind) => kind !== "test");
  const save = async ({ text, checked }: Entries) => {
    const addresses = settings.offered.filter((name) => checked(`to ${name}`));
    const muted = kinds.filter((kind) => !checked(kind)) as Schemas["AlertChoices"]["muted"];
    onSaved(
      await api("put", "/alerts/settings", {}, { addresses, mail: text("mail").trim() || null, muted }),
    );
    tell("Saved.");
  };
  const test = () => api("post", "/alerts/test").then(() => tell("A test is on its way."));
  const sendTest = <Button onClick={test}>Send a test</Button>;
  if (!settings.offered.length && !settings.can_mail) {
    return (
      <div class="stack">
        <p class="muted">
          The lab has no addresses to choose from. An admin sets them, and a mail server, under [alerts] in
          lab.toml.
        </p>
        <div class="row">{sendTest}</div>
      </div>
    );
  }
  return (
    <Form submit="Save" onSubmit={save} extra={sendTest}>
      {settings.can_mail && <Field label="Mail" name="mail" initial={settings.mail} placeholder="None" />}
      {settings.offered.map((name) => (
        <Check key={name} name={`to ${name}`} initial={settings.addresses.includes(name)}>
          Send to {name}
        </Check>
      ))}
      <h3 class="eyebrow">Which kinds</h3>
      <div class="row">
        {kinds.map((kind) => (
          <Check key={kind} name={kind} initial={!settings.muted.includes(kind)}>
            {words(kind)}
          </Check>
        ))}
      </div>
    </Form>
  );
}

export function AlertsPage() {
  const me = useMe();
  const [offset, setOffset] = useState(0);
  const query = useQuery(() => api("get", "/alerts", { offset, limit: 50 }), [offset], 5000);
  const settings = useQuery(() => api("get", "/alerts/settings"), [], 10_000);
  const readAt = Date.parse(settings.data?.read_at ?? "");
  useEffect(() => void (query.data && unreadAlerts.set(query.data.unread)), [query.data]);
  const read = () => api("post", "/alerts/read").then(settings.reload).then(query.reload);
  return (
    <Page
      title="Alerts"
      lead={me.role === "admin" ? "Everyone's, the newest first." : "Yours, the newest first."}
      actions={
        <Button disabled={!query.data?.unread || me.role === "viewer"} onClick={read}>
          Mark as read
        </Button>
      }
    >
      {Object.entries(settings.data?.failing ?? {}).map(([address, count]) => (
        <Banner key={address} tone="warn">
          <p>
            The address {address} takes nothing. The lab keeps trying, with {plural(count, "alert")} waiting.
          </p>
        </Banner>
      ))}
      <Card flush>
        <Loaded query={query}>
          {(page) =>
            !page.total ? (
              <Empty title="No alerts">
                You are told here when something happens to a rig that you hold.
              </Empty>
            ) : (
              <>
                <Table list label="Alerts" head={["When", "Rig", "Kind", "What"]}>
                  {page.items.map(({ id, time, rig, kind, message, count, last_time }) => (
                    <tr key={id} class={Date.parse(time) > readAt ? "strong" : ""}>
                      <td>{exactTime(time)}</td>
                      <td>{rig && <a href={link(["rigs", rig, "log"])}>{rig}</a>}</td>
                      <td>
                        <Kind kind={kind} />
                      </td>
                      <td class="wraps">
                        {message}{" "}
                        {count > 1 && (
                          <span class="muted">
                            {count} times, last at {when(last_time)}.
                          </span>
                        )}
                      </td>
                    </tr>
                  ))}
                </Table>
                <Pager page={page} onChange={setOffset} />
              </>
            )
          }
        </Loaded>
      </Card>
      {me.role !== "viewer" && (
        <Card title="Where yours are sent">
          <Loaded query={settings}>{(data) => <Sending settings={data} onSaved={settings.set} />}</Loaded>
        </Card>
      )}
    </Page>
  );
}
