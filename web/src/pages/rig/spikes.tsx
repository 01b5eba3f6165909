import { useState } from "preact/hooks";
import type { Rig, Stream } from "../../api/types";
import { SpikeFinder } from "../../dsp/spikes";
import { useTick } from "../../lib/store";
import { quantity } from "../../lib/units";
import { useTap } from "../../live/tap";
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
  const finders = useTap(rig.id, stream, names, (rateHz) => new SpikeFinder(rateHz, sigmas), [sigmas]);
  for (const each of finders) each.blank(live.source.marks);
  const finder = finders[names.indexOf(chosen)];
  const { unit } = stream.channels.find(({ name }) => name === chosen)!;
  const trains = finders.map(({ timesS }, at) => ({ name: names[at] ?? "", timesS }));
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
          250 Hz to 6 kHz · noise {quantity(finder?.noise ?? NaN, unit, 2)} · {finder?.timesS.length ?? 0}{" "}
          found
          {rig.simulated && !finder?.timesS.length && ". Give the source some single units."}
        </span>
      </div>
      {finder && (
        <div class="spike-plots">
          <Raster trains={trains} chosen={chosen} caption={live.caption} span={live.span} />
          <Waveforms
            waveforms={finder.waveforms}
            firstS={-finder.before / finder.rateHz}
            rateHz={finder.rateHz}
            unit={unit}
            channel={chosen}
            caption={live.caption}
          />
        </div>
      )}
    </div>
  );
}
