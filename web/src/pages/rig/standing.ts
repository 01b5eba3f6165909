// Where a person stands with a rig, in words.
import { labNow, mayChange } from "../../api/lab";
import type { Account, Rig } from "../../api/types";
import { duration, when } from "../../lib/time";

export const holds = (rig: Rig): boolean => rig.lease?.state === "held";

/** A viewer, or an instructor at a student's rig. */
export const onlyWatches = (rig: Rig, me: Account): boolean =>
  me.role === "viewer" || (rig.owner !== null && !mayChange(me, rig));

/** Who has the rig, to go after "Held by". */
export function holderOf(rig: Rig, me: Account): string | null {
  if (rig.run) return rig.run.owner === me.name ? "your run" : `a run of ${rig.run.owner}'s`;
  return rig.holder === me.name ? "you" : rig.holder;
}

/** Why the controls are disabled, or nothing if they are not. */
export function whyLocked(rig: Rig, me: Account): string | null {
  if (holds(rig)) return null;
  if (me.role === "viewer") return "Your account can watch, but not control a rig.";
  if (onlyWatches(rig, me)) return `This rig is ${rig.owner}'s. You see their changes as they make them.`;
  if (rig.lease) return `${rig.lease.waiting_for} You are number ${rig.lease.position} in the queue.`;
  if (rig.run) return `A run of ${rig.run.owner}'s holds the rig. You see its changes as it makes them.`;
  if (rig.holder === me.name) return "Your recording keeps the rig. Take it again to use the controls.";
  if (rig.holder) return `${rig.holder} holds the rig. You see their changes as they make them.`;
  return "Take the rig to use the controls.";
}

const ENDINGS = {
  booking: "a booking begins",
  "time limit": "others are waiting",
  "recording ends": "the recording ends, and others are waiting",
  "recording limit": "the recording reaches the rig's limit",
};
const WARNING_S = 600;

/** To go after "Held by Ada", for those who wait. It names a time only if the hold ends then. */
export function heldUntil({ hold_ends: ends, queue }: Rig): string {
  if (!ends || !queue.length || ends.why === "expired") return "";
  if (ends.why === "recording limit") return " for as long as the recording lasts";
  return ends.why === "run ends" ? `, which ends by ${when(ends.at)}` : ` until ${when(ends.at)}`;
}

/** What ends by no choice of the holder's, and when. A lease that only needs renewing is not news. */
export function ending(rig: Rig): { what: string; text: string; soon: boolean } | null {
  if (!rig.hold_ends || rig.hold_ends.why === "expired" || rig.hold_ends.why === "run ends") return null;
  const { at, why } = rig.hold_ends;
  const what = why === "recording limit" && !rig.queue.length ? "The lab stops recording on" : "You lose";
  const leftS = Math.max(1, Math.round((Date.parse(at) - labNow()) / 1000));
  const left = duration(leftS > 120 ? 60 * Math.round(leftS / 60) : leftS);
  return { what, text: `in ${left}, at ${when(at)}: ${ENDINGS[why]}`, soon: leftS <= WARNING_S };
}
