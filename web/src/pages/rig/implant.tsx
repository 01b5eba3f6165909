import type { Query } from "../../api/query";
import type { Rig } from "../../api/types";
import { useTick } from "../../lib/store";
import { LINK } from "../../plot/lanes";
import { Cage } from "./cage";
import { Chain, type Reading } from "./chain";
import { Coils, type Place } from "./coils";
import type { Live } from "./live";

/** A gap that has lasted this long, up to the present, is a link that is down and not a lost frame. */
const DOWN_S = 0.2;
const CAGE_CHANNELS = ["x", "y", "height", "supercapacitors", "drive"];

export function Implant({ rig, query, live }: { rig: Rig; query: Query<Rig>; live: Live }) {
  useTick(200);
  // Old readings are left out, so that they cannot pass for the present.
  const read: Reading = (channel) =>
    live.current ? live.recent.tracks.get(LINK)?.latest(channel) : undefined;
  const link = (rig.settings.link ?? {}) as Partial<Place> & { mode?: string };
  const housekeeping = rig.streams.find(({ name }) => name === LINK)?.channels.map(({ name }) => name) ?? [];
  const main = live.recent.tracks.get(rig.streams[0]?.name ?? "");
  const gap = main?.gaps.at(-1);
  const down = live.current && !!gap && gap.stopS >= main!.reachedS && gap.stopS - gap.startS > DOWN_S;
  // A scene is drawn only for an implant that has all that it shows. Any other gets the signal chain alone.
  const hasCoils =
    link.mode === "wireless" && link.separation_mm !== undefined && link.offset_mm !== undefined;
  const hasCage = CAGE_CHANNELS.every((name) => housekeeping.includes(name));
  return (
    <div class="implant-view">
      <Chain rig={rig} read={read} />
      {rig.simulated && hasCoils && (
        <Coils rig={rig} query={query} place={link as Place} supplyV={read("supply")} down={down} />
      )}
      {hasCage && <Cage read={read} />}
    </div>
  );
}
