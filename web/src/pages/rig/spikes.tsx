import { useState } from "preact/hooks";
import type { Rig, Stream } from "../../api/types";
import { useTick } from "../../lib/store";
import { quantity } from "../../lib/units";
import { useSpikes } from "../../live/spikes";
import { namesIn } from "../../plot/lanes";
import { Raster, Waveforms } from "../../plot/spikes";
import { Choice } from "../../ui/form";
import type { Live } from "./live";
import { ChannelChoice } from "./spectra";

export const SPIKE_RATE_HZ = 5000;
const MOST_CHANNELS = 8;

export function LiveSpikes({ rig, stream, live }: { rig: Rig; stream: Stream; live: Live }) {
  useTick(1000);
  const [sigmas, setSigmas] = useState(5);
  const [wanted, setWanted] = useState("");
  const shown = namesIn(live.lanes, stream.name).slice(0, MOST_CHANNELS);
  const names = shown.length ? shown : [stream.channels[0]!.name];
  const chosen = names.includes(wanted) ? wanted : names[0]!;
  const found = useSpikes(rig.id, stream.name, stream.rate_hz, names, sigmas);
  const train = found.byChannel.get(chosen);
  const { unit } = stream.channels.find(({ name }) => name === chosen)!;
  const trains = names.map((name) => ({ name, timesS: found.byChannel.get(name)?.timesS ?? [] }));
  return (
    <div class="analysis">
      <div class="toolbar">
        <ChannelChoice names={names} value={chosen} onChange={setWanted} />
        <Choice
          label="Threshold"
          value={sigmas}
          options={[3, 4, 5, 6, 8, 10, 15].map((each) => [each, `${each} σ`])}
          onChange={(each) => setSigmas(Number(each))}
        />
        <span class="help">
          From 500 Hz · noise {quantity(train?.noise ?? NaN, unit, 2)} · {train?.timesS.length ?? 0} found
          {rig.simulated && !found.problem && !train?.timesS.length && ". Give the source some single units."}
        </span>
        {found.problem && <span class="flag warn">Spikes are {found.problem}</span>}
      </div>
      {train && (
        <div class="spike-plots">
          <Raster trains={trains} chosen={chosen} caption={live.caption} span={live.span} />
          <Waveforms
            waveforms={train.waveforms}
            firstS={found.firstS}
            rateHz={found.rateHz}
            unit={unit}
            channel={chosen}
            caption={live.caption}
          />
        </div>
      )}
    </div>
  );
}
