// Whether time axes show the time since the start or the time of day. The page tells when its time 0 was.
import { useLayoutEffect } from "preact/hooks";
import { labStatus } from "../api/lab";
import { Daytime } from "../lib/daytime";
import { recall, remember, Store, useStore } from "../lib/store";
import { clock } from "../lib/time";
import { Choice } from "../ui/form";

const KEY = "time of day";
const wanted = new Store(recall(KEY, false));
const origin = new Store<number | null>(null);

/** Null while axes show the time since the start. */
export const daytime = new Store<Daytime | null>(null);

function follow(): void {
  const [now, lab, originMs] = [daytime.value, labStatus.value, origin.value];
  if (!wanted.value || !lab || originMs === null) daytime.set(null);
  else if (now?.originMs !== originMs) daytime.set(new Daytime(originMs, lab));
}
for (const store of [wanted, origin, labStatus]) store.subscribe(follow);

/** For the page whose plots are shown. Null where the start is unknown, or is hidden from a blind reviewer. */
export function useOrigin(moment: string | number | null | undefined): void {
  useLayoutEffect(() => {
    origin.set(moment == null ? null : new Date(moment).getTime());
    return () => origin.set(null);
  }, [moment]);
}

/** A position in the recording, as the axes show it. */
export const position = (timeS: number, decimals = 0): string =>
  daytime.value?.text(timeS, decimals) ?? clock(timeS, decimals);

export function TimeChoice() {
  const [byDay, originMs] = [useStore(wanted), useStore(origin)];
  const choose = (value: string) => {
    remember(KEY, value === "day");
    wanted.set(value === "day");
  };
  return (
    originMs !== null && (
      <Choice
        bare
        label="Time axis"
        value={byDay ? "day" : ""}
        options={[
          ["", "Elapsed"],
          ["day", "Time of day"],
        ]}
        onChange={choose}
      />
    )
  );
}
