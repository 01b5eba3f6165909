// What surrounds every page: navigation, and warnings about the connection and leases.
import type { ComponentChildren } from "preact";
import { useEffect, useRef } from "preact/hooks";
import { api, online } from "./api/client";
import { useMe } from "./api/lab";
import type { Rig } from "./api/types";
import { useKeys } from "./lib/keys";
import { beckon, link, route } from "./lib/router";
import { useStore } from "./lib/store";
import { theme, toggleTheme } from "./lib/theme";
import { forgetLoss, keepLeases, leased, losses, noteRig } from "./live/leases";
import { unreadAlerts, useUnreadAlerts } from "./pages/alerts";
import { Guide } from "./pages/guide";
import { ending, holds } from "./pages/rig/standing";
import { Button } from "./ui/button";
import { Dialogs, openDialog } from "./ui/dialog";
import { Banner } from "./ui/parts";

const KEYS = {
  "On a rig's page": {
    R: "Record",
    "Shift R": "Stop recording",
    M: "Add a marker",
    Space: "Pause the traces, or go back to live",
  },
  "In a review": {
    "A R": "Accept or reject, and go to the next",
    "1 9": "Accept with the label of that number",
    L: "Accept with a new label",
    "J K": "The next or previous candidate",
    M: "Add a missed event, or double-click",
    U: "Undo",
  },
  "On the traces": {
    "← →": "Move through time, or drag",
    "+ −": "Zoom, or turn the wheel, or drag with Shift",
    "↑ ↓": "Larger or smaller traces",
    "[ ]": "The previous or next 32 channels",
    "Shift ← →": "Move the cursor",
    Enter: "In a session, add a marker at the cursor, or double-click",
  },
};

function showKeys(): void {
  openDialog(
    "Keys",
    <div class="stack">
      {Object.entries(KEYS).map(([where, keys]) => (
        <section key={where} class="stack tight">
          <h3 class="eyebrow">{where}</h3>
          <dl class="facts keys">
            {Object.entries(keys).map(([key, does]) => (
              <div key={key}>
                <dt>
                  {key.split(" ").map((each) => (
                    <kbd key={each}>{each}</kbd>
                  ))}
                </dt>
                <dd>{does}</dd>
              </div>
            ))}
          </dl>
        </section>
      ))}
    </div>,
  );
}

/** Setting the rules, with or without those that the lab disarmed, also clears its notice. */
async function armAgain({ id }: Rig, disarmed: Rig["disarmed_rules"]): Promise<void> {
  const { rules } = await api("get", "/rigs/{id}/rules", { id });
  await api("put", "/rigs/{id}/rules", { id }, { rules: [...rules, ...disarmed] });
  noteRig(await api("get", "/rigs/{id}", { id }));
}

function Warnings() {
  const [rigs, lost] = [useStore(leased), useStore(losses)];
  const threatened = rigs.filter((rig) => holds(rig) && ending(rig)?.soon);
  const noticed = rigs.filter((rig) => holds(rig) && rig.notice);
  const urgent = Object.keys(lost).length
    ? "Lease ended"
    : noticed[0]
      ? `Rules disarmed on ${noticed[0].name}`
      : threatened[0] && `${ending(threatened[0])!.what} ${threatened[0].name} soon`;
  useEffect(() => void (urgent && beckon(urgent)), [urgent]);
  return (
    <>
      {!useStore(online) && (
        <Banner tone="bad">
          <p>
            <strong>The lab does not answer.</strong> What you see may be out of date. Trying again…
          </p>
        </Banner>
      )}
      {Object.entries(lost).map(([id, why]) => (
        <Banner key={id} tone="warn">
          <p>{why}</p>
          <Button look="quiet" icon="close" label="Dismiss" onClick={() => forgetLoss(id)} />
        </Banner>
      ))}
      {noticed.map((rig) => (
        <Banner key={rig.id} tone="bad">
          <p>
            <a href={link(["rigs", rig.id])}>{rig.name}</a>: {rig.notice}
          </p>
          <Button onClick={() => armAgain(rig, rig.disarmed_rules)}>Arm again</Button>
          <Button onClick={() => armAgain(rig, [])}>Leave off</Button>
        </Banner>
      ))}
      {threatened.map((rig) => (
        <Banner key={rig.id} tone="warn">
          <p>
            {ending(rig)!.what} <a href={link(["rigs", rig.id])}>{rig.name}</a> {ending(rig)!.text}.{" "}
            {rig.session && "The recording will be closed and kept."}
          </p>
        </Banner>
      ))}
    </>
  );
}

export function Shell({ children }: { children: ComponentChildren }) {
  const me = useMe();
  const { path } = useStore(route);
  const main = useRef<HTMLElement>(null);
  const here = { rigs: "", runs: "protocols", exercises: "courses" }[path[0] ?? ""] ?? path[0] ?? "";
  const places = [
    "Sessions",
    "Subjects",
    "Review",
    "Uploads",
    "Protocols",
    "Bookings",
    "Courses",
    ...(me.role === "admin" ? ["Admin"] : []),
  ];
  const entry = (name: string, place: string, label?: string) => (
    <a
      key={place}
      href={link(place ? [place] : [])}
      aria-label={label}
      aria-current={here === place ? "page" : undefined}
    >
      {name}
    </a>
  );
  const unread = useStore(unreadAlerts);
  useUnreadAlerts(me.name);
  useEffect(keepLeases, [me.name]);
  useEffect(() => void main.current!.scrollTo(0, 0), [path.join("/")]);
  useKeys({ "?": showKeys });
  const elsewhere = useStore(leased).filter((rig) => path.join("/") !== `rigs/${rig.id}`);
  return (
    <div class="shell">
      <header class="top">
        <button type="button" class="button skip" onClick={() => main.current!.focus()}>
          Skip to the page
        </button>
        <span class="brand">
          <img src="/static/icon.svg" alt="" width="22" height="22" />
          implantlab
        </span>
        <nav aria-label="Pages">
          {entry("Lab", "")}
          {places.map((name) => entry(name, name.toLowerCase()))}
          {entry(unread ? `Alerts (${unread})` : "Alerts", "alerts")}
        </nav>
        <div class="held">
          {elsewhere.map((rig) => (
            <a
              key={rig.id}
              class={`state ${rig.session && holds(rig) ? "live" : holds(rig) ? "good" : "warn"}`}
              href={link(["rigs", rig.id])}
            >
              {holds(rig) ? (rig.session ? "Recording on" : "Holding") : `Number ${rig.lease!.position} for`}{" "}
              {rig.name}
            </a>
          ))}
        </div>
        <div class="row tight nowrap">
          <a class="button quiet" href="/manual/" target="_blank" rel="noopener">
            Manual
          </a>
          <Button look="quiet" icon="keys" label="Keys" onClick={showKeys} />
          <Button
            look="quiet"
            icon="theme"
            label="Dark theme"
            pressed={useStore(theme) === "dark"}
            onClick={toggleTheme}
          />
          <nav aria-label="Account">{entry(me.name, "account", `Account: ${me.name}`)}</nav>
        </div>
      </header>
      <Warnings />
      <Guide />
      <main ref={main} tabIndex={-1} class={useStore(online) ? "" : "old"}>
        {children}
      </main>
      <Dialogs />
    </div>
  );
}
