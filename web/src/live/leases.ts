// The leases of this tab. They are renewed whichever page shows, and while the tab is hidden.
import { account, api, asProblem } from "../api/client";
import type { Rig } from "../api/types";
import { beckon, link } from "../lib/router";
import { recall, remember, Store } from "../lib/store";
import { complain, tell } from "../ui/notices";

const LOOK_MS = { held: 5000, queued: 2000 };

interface Kept {
  lease: string;
  rig?: Rig;
  lookAt: number;
  renewAt: number;
  busy?: boolean;
}

const kept = new Map<string, Kept>();
/** So that a view of the rig from just before cannot bring one back. */
const ended = new Set<string>();
const takenHere = new Set<string>();
/** The rigs that this tab holds or waits for. */
export const leased = new Store<Rig[]>([]);
/** By rig, why its lease was lost. It stays until it is read. */
export const losses = new Store<Record<string, string>>({});

/** The rigs that this tab has asked to start. It takes a moment. */
export const starting = new Store<string[]>([]);

function publish(): void {
  leased.set([...kept.values()].flatMap(({ rig }) => (rig?.lease ? [rig] : [])));
  remember(
    "leases",
    [...kept].map(([id, { lease }]) => [id, lease]),
    "session",
  );
}

export function forgetLoss(id: string): void {
  const { [id]: _, ...rest } = losses.value;
  losses.set(rest);
}

/** Keeps up whatever lease this account has on a rig, from a view of it that a page just got. */
export function noteRig(rig: Rig): void {
  const before = kept.get(rig.id);
  if (!rig.lease || ended.has(rig.lease.id)) {
    if (before) before.lookAt = 0;
    return;
  }
  if (before?.rig?.lease?.state === "queued" && rig.lease.state === "held") {
    beckon("Your turn");
    tell(`It is your turn on ${rig.name}.`, { text: "Open the rig", href: link(["rigs", rig.id]) });
    if (rig.simulated && rig.state === "idle") start(rig.id).catch(complain);
  }
  if (before?.lease === rig.lease.id) before.rig = rig;
  else kept.set(rig.id, { lease: rig.lease.id, rig, lookAt: Date.now() + LOOK_MS.queued, renewAt: 0 });
  publish();
}

export async function start(id: string): Promise<Rig> {
  starting.set([...starting.value, id]);
  try {
    return await api("post", "/rigs/{id}/start", { id });
  } finally {
    starting.set(starting.value.filter((each) => each !== id));
  }
}

/** Takes the rig or joins its queue. A simulated rig starts at once; a real one waits to be told. */
export async function take(rig: Rig): Promise<Rig> {
  const lease = await api("post", "/rigs/{id}/lease", { id: rig.id });
  ended.delete(lease.id);
  takenHere.add(lease.id);
  forgetLoss(rig.id);
  noteRig({ ...rig, lease });
  const starts = lease.state === "held" && rig.simulated && rig.state === "idle";
  return starts ? start(rig.id) : api("get", "/rigs/{id}", { id: rig.id });
}

export async function release(rig: Rig): Promise<void> {
  if (!rig.lease) return;
  ended.add(rig.lease.id);
  kept.delete(rig.id);
  publish();
  try {
    await api("delete", "/rigs/{id}/lease", { id: rig.id, lease: rig.lease.id });
  } catch (error) {
    ended.delete(rig.lease.id);
    noteRig(rig);
    throw error;
  }
}

/** A lease that this tab only found may be a script's, and is left alone. */
export async function releaseTaken(): Promise<void> {
  await Promise.allSettled(leased.value.filter((rig) => takenHere.has(rig.lease!.id)).map(release));
}

async function tend(id: string, mine: Kept): Promise<void> {
  try {
    const rig = await api("get", "/rigs/{id}", { id });
    if (kept.get(id) !== mine) return;
    mine.lookAt =
      Date.now() + Math.min(LOOK_MS[rig.lease?.state ?? "held"], 1000 * (rig.lease?.renew_s ?? 1));
    if (!rig.lease && rig.holder === account.value?.name && rig.session && !rig.run) {
      // Released elsewhere and left recording. Renewing would take it back.
      kept.delete(id);
      return;
    }
    if (rig.lease?.id === mine.lease) noteRig(rig);
    else mine.renewAt = 0;
    if (Date.now() < mine.renewAt) return;
    // By its id, so that a lease that has ended is refused with the reason, and not queued anew.
    const lease = await api("post", "/rigs/{id}/lease", { id, lease: mine.lease });
    mine.renewAt = Date.now() + 1000 * lease.renew_s - LOOK_MS.held;
  } catch (error) {
    const { status, message } = asProblem(error);
    mine.lookAt = Date.now() + LOOK_MS.queued;
    if (![403, 404, 409].includes(status) || kept.get(id) !== mine) return;
    kept.delete(id);
    ended.add(mine.lease);
    losses.set({ ...losses.value, [id]: message });
  } finally {
    mine.busy = false;
    publish();
  }
}

/** Runs while someone is signed in. Gives the function that ends it. */
export function keepLeases(): () => void {
  for (const [id, lease] of recall<[string, string][]>("leases", [], "session")) {
    if (!kept.has(id)) kept.set(id, { lease, lookAt: 0, renewAt: 0 });
  }
  const ticker = new Worker("/static/ticker.js");
  ticker.onmessage = () => {
    for (const [id, mine] of kept) {
      if (mine.busy || Date.now() < mine.lookAt) continue;
      mine.busy = true;
      tend(id, mine);
    }
  };
  return () => {
    ticker.terminate();
    kept.clear();
    losses.set({});
    publish();
  };
}
