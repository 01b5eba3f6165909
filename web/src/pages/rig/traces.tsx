import type { ComponentChildren } from "preact";
import type { Rig } from "../../api/types";
import { useKeys } from "../../lib/keys";
import { useStore } from "../../lib/store";
import { duration } from "../../lib/time";
import { starting } from "../../live/leases";
import { lengthOf, zoomed } from "../../plot/data";
import { describeStreams } from "../../plot/lanes";
import { Scope } from "../../plot/scope";
import { ChannelTool, describeFilters, FilterTool } from "../../plot/tools";
import { Button } from "../../ui/button";
import { Choice } from "../../ui/form";
import { Empty } from "../../ui/parts";
import type { Live } from "./live";

const WINDOWS_S = [0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 30, 60, 120, 300];

function coverFor(rig: Rig, live: Live, advice: ComponentChildren): ComponentChildren {
  if (live.connection === "lost")
    return <Empty title="Connection lost">These traces are old. Reconnecting…</Empty>;
  if (live.paused) return null;
  if (starting.value.includes(rig.id) && !live.current) return <Empty title="Starting the rig…" />;
  if (rig.state === "idle") return <Empty title="The rig is idle">{advice}</Empty>;
  if (rig.state === "stalled") return <Empty title="No samples are arriving">{rig.problem}</Empty>;
  if (rig.state === "offline") return <Empty title="The rig is offline">{rig.problem}</Empty>;
  if (live.connection === "opening") return <Empty title="Connecting…" />;
  if (!live.current)
    return <Empty title="Waiting for samples">None has reached this page for a moment.</Empty>;
  return !live.lanes.length && <Empty title="No channel is shown">Choose some under Channels.</Empty>;
}

export function Traces({ rig, live, advice }: { rig: Rig; live: Live; advice: ComponentChildren }) {
  const { display, paused, change } = live;
  useKeys({ " ": live.togglePause });
  useStore(starting);
  const main = rig.streams[0];
  const lengthS = Number(lengthOf(live.span()).toPrecision(3));
  const windows = [...new Set([...WINDOWS_S, lengthS])].sort((a, b) => a - b);
  const filtered = describeFilters(live.filters);
  const setWindow = (value: string) => {
    if (paused) live.show(zoomed(live.span(), Number(value) / lengthOf(live.span())), true);
    else change({ windowS: Number(value) });
  };
  const tools = (
    <>
      <Button
        icon={paused ? "play" : "pause"}
        look={paused ? "primary" : undefined}
        hint="Space. A recording goes on."
        onClick={live.togglePause}
      >
        {paused ? "Back to live" : "Pause"}
      </Button>
      <ChannelTool
        streams={rig.streams}
        picks={display.picks}
        page={display.page}
        onChange={(picks) => change({ picks })}
        onPage={(page) => change({ page })}
      />
      <FilterTool
        filters={display.filters}
        rateHz={main?.rate_hz ?? Infinity}
        onChange={(filters) => change({ filters })}
      />
      <Choice
        label="Window"
        value={lengthS}
        options={windows.map((each) => [each, duration(each)])}
        onChange={setWindow}
      />
    </>
  );
  const status = (
    <>
      {paused ? (
        <span class="state warn">Paused</span>
      ) : (
        <span class={`state ${live.current ? "good" : ""}`}>{live.current ? "Live" : "Not live"}</span>
      )}
      <span>{describeStreams(rig.streams, 7)}</span>
      {live.current && !paused && live.behindS > 0 && (
        <span class="flag warn">{duration(live.behindS)} behind: the network or the rig cannot keep up</span>
      )}
      {filtered && <span class="flag">{filtered}</span>}
    </>
  );
  return (
    <Scope
      source={live.source}
      lanes={live.lanes}
      caption={[live.caption, filtered].filter(Boolean).join(" · ")}
      span={live.span}
      onSpan={live.show}
      range={display.range}
      onRange={(range) => change({ range })}
      onWidth={live.setWidth}
      tools={tools}
      status={status}
      cover={coverFor(rig, live, advice)}
    />
  );
}
