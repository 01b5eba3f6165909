// The first five minutes: one step at a time, each done once the lab has seen it.
import { useEffect } from "preact/hooks";
import { api } from "../api/client";
import { labStatus, useMe } from "../api/lab";
import { useQuery } from "../api/query";
import type { Rig } from "../api/types";
import { go, link, route } from "../lib/router";
import { recall, remember, Store, useStore } from "../lib/store";
import { Button } from "../ui/button";
import { complain } from "../ui/notices";
import { Banner } from "../ui/parts";
import { nextStep, STEPS } from "./guide-steps";
import { holds } from "./rig/standing";

const MODEL = "multimodal";
const LOOK_MS = 1000;

/** Empty once the guide has been closed, and null if it was never begun. */
type Progress = { rig?: string; session?: string } | null;
const changes = new Store(0);
const kept = new Map<string, Progress>();

/** This browser keeps it for each account. */
function useProgress(): [Progress, (progress: Progress) => void] {
  const key = `guide/${useMe().name}`;
  useStore(changes);
  const keep = (progress: Progress) => {
    kept.set(key, progress);
    remember(key, progress);
    changes.set(changes.value + 1);
  };
  return [kept.get(key) ?? recall<Progress>(key, null), keep];
}

/** On the lab's page: an invitation for someone who has stored nothing yet, and a button for anyone else. */
export function GuideOffer({ rigs }: { rigs: Rig[] }) {
  const me = useMe();
  const [progress, keep] = useProgress();
  const status = useStore(labStatus);
  const twins = rigs.filter((rig) => rig.model === MODEL && rig.simulated && !rig.session && !rig.run);
  const free =
    twins.find((rig) => rig.owner === me.name && !rig.exercise) ??
    twins.find((rig) => !rig.owner && (rig.holder ?? me.name) === me.name);
  if (me.role === "viewer" || progress?.rig || !(free || status?.limits.private_rigs)) return null;
  const begin = async () => {
    const { id } = free ?? (await api("post", "/rigs", {}, { model: MODEL, name: "My first rig" }));
    keep({ rig: id });
    go(["rigs", id]);
  };
  if (progress || me.used_bytes > 0)
    return (
      <p class="help">
        <button type="button" class="text-button" onClick={() => begin().catch(complain)}>
          Guide me
        </button>{" "}
        through a first recording.
      </p>
    );
  return (
    <Banner tone="info">
      <p>
        <strong>New here?</strong> In five minutes you can record a simulated implant, give it dopamine, cut
        its power and export the result.
      </p>
      <Button look="primary" onClick={begin}>
        Guide me
      </Button>
      <Button look="quiet" icon="close" label="No guide, thanks" onClick={() => keep({})} />
    </Banner>
  );
}

/** Outlines the button or link of that name, whichever part of the page draws it. */
function usePointer(name: string | undefined): void {
  useEffect(() => {
    const controls = [...document.querySelectorAll("main button, main a")];
    const control = controls.find((each) => each.textContent?.trim() === name);
    control?.setAttribute("data-next", "");
    return () => control?.removeAttribute("data-next");
  });
}

function Steps({
  rig: id,
  session,
  keep,
}: {
  rig: string;
  session?: string;
  keep(progress: Progress): void;
}) {
  const me = useMe();
  const here = useStore(route).path.slice(0, 2).join("/");
  const { data, error } = useQuery(
    async () => {
      const rig = await api("get", "/rigs/{id}", { id });
      const kind = ["action", "device"];
      const events =
        session && (await api("get", "/sessions/{id}/events", { id: session, kind, limit: 500 }));
      return { rig, session, labels: events ? events.items.map(({ label }) => label) : [] };
    },
    [session],
    LOOK_MS,
  );
  const begun = data?.rig.session?.owner === me.name ? data.rig.session.id : null;
  useEffect(() => void (begun && begun !== session && keep({ rig: id, session: begun })), [begun]);
  // Its rig or its session has been deleted.
  useEffect(() => void (error?.status === 404 && keep({})), [error]);
  const step =
    data &&
    nextStep({
      holds: holds(data.rig),
      session: begun ? "recording" : data.session ? "ended" : "none",
      labels: data.labels,
      atSession: here === `sessions/${session}`,
    });
  usePointer(step?.press);
  if (!step) return null;
  const last = step === STEPS.at(-1);
  const place = step.afterwards ? ["sessions", session!] : ["rigs", id];
  return (
    <aside class="guide" aria-label="Guide">
      <Banner tone="info">
        <span class="eyebrow">
          Step {STEPS.indexOf(step) + 1} of {STEPS.length}
        </span>
        <p>
          <strong>{step.title}</strong> {step.text}{" "}
          {here !== place.join("/") && (
            <a href={link(place)}>{step.afterwards ? "Go to your session" : "Go to the rig"}</a>
          )}
          {last && (
            <a href="/manual/tutorial/#analyse-it" target="_blank" rel="noopener">
              The tutorial goes on from here.
            </a>
          )}
        </p>
        <Button look={last ? undefined : "quiet"} onClick={() => keep({})}>
          Close the guide
        </Button>
      </Banner>
    </aside>
  );
}

/** Above every page, while the guide is under way. */
export function Guide() {
  const [progress, keep] = useProgress();
  return progress?.rig ? <Steps rig={progress.rig} session={progress.session} keep={keep} /> : null;
}
