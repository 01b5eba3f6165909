// The tabs under the traces.

import type { ComponentChildren } from "preact";
import type { Query } from "../../api/query";
import type { Rig } from "../../api/types";
import { eventName } from "../../lib/names";
import { useTick } from "../../lib/store";
import { clock, duration } from "../../lib/time";
import { words } from "../../lib/units";
import { lengthOf } from "../../plot/data";
import { Button } from "../../ui/button";
import { Empty, Table, Tabs } from "../../ui/parts";
import { RigImpedance } from "../impedance";
import { Concentration, currentOf } from "./concentration";
import { Implant } from "./implant";
import type { Live } from "./live";
import { Rules } from "./rules";
import { LiveSpectra } from "./spectra";
import { LiveSpikes, SPIKE_RATE_HZ } from "./spikes";

const LISTED_EVENTS = 100;

function Events({ live }: { live: Live }) {
  useTick(500);
  const marks = live.source.marks.slice(-LISTED_EVENTS).reverse();
  if (!marks.length)
    return (
      <Empty title="No events in the last minutes">
        Markers, actions and changes of settings are listed here.
      </Empty>
    );
  const half = lengthOf(live.span()) / 2;
  return (
    <Table label="Recent events" head={["Rig time", "Event", "Kind", "Length"]}>
      {marks.map((mark) => (
        <tr key={mark}>
          <td>
            <button
              type="button"
              class="text-button"
              onClick={() => live.show({ startS: mark.startS - half, stopS: mark.startS + half }, false)}
            >
              {clock(mark.startS, 3)}
            </button>
          </td>
          <td class="wraps">{eventName(mark)}</td>
          <td class="muted">{words(mark.kind)}</td>
          <td class="muted">{lengthOf(mark) > 0 && duration(lengthOf(mark))}</td>
        </tr>
      ))}
    </Table>
  );
}

export function Panels(props: { rig: Rig; query: Query<Rig>; live: Live; measures: boolean }) {
  const { rig, live } = props;
  const [main, chemical] = [rig.streams[0], currentOf(rig)];
  const all: Record<string, ComponentChildren> = {
    Implant: rig.figures.length > 0 && <Implant {...props} />,
    Spectrogram: main && <LiveSpectra {...props} stream={main} overTime />,
    Spectrum: main && <LiveSpectra {...props} stream={main} overTime={false} />,
    Spikes: main && main.rate_hz >= SPIKE_RATE_HZ && <LiveSpikes {...props} stream={main} />,
    Concentration: chemical && <Concentration {...props} stream={chemical} />,
    "Closed loop": <Rules {...props} />,
    Impedance: props.measures && <RigImpedance rig={rig} />,
    Events: <Events live={live} />,
  };
  const names = Object.keys(all).filter((name) => all[name]);
  const chosen = names.includes(live.display.panel) ? live.display.panel : names[0]!;
  const { folded } = live.display;
  const fold = (
    <Button
      look="quiet"
      icon={folded ? "up" : "down"}
      label={folded ? "Show the panel" : "Hide the panel"}
      onClick={() => live.change({ folded: !folded })}
    />
  );
  return (
    <section class={`panels ${live.current || live.paused ? "" : "old"}`} aria-label="Panels">
      <Tabs
        label="Panels"
        names={names}
        chosen={chosen}
        aside={fold}
        onChange={(panel) => live.change({ panel, folded: false })}
      >
        {!folded && all[chosen]}
      </Tabs>
    </section>
  );
}
