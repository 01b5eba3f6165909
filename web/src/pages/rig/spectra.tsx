// The live spectrogram and spectrum of one channel. Both follow the span of the traces.
import { useState } from "preact/hooks";
import type { Rig, Stream } from "../../api/types";
import { type Spectra, Spectrograph } from "../../dsp/spectra";
import { useRemembered, useTick } from "../../lib/store";
import { number, prefixFor, quantity } from "../../lib/units";
import { useTap } from "../../live/tap";
import { KEPT_S } from "../../live/track";
import { Chart } from "../../plot/chart";
import { labelOf } from "../../plot/names";
import { Spectrogram } from "../../plot/spectrogram";
import { Choice } from "../../ui/form";
import { Empty } from "../../ui/parts";
import type { Live } from "./live";

const TOPS_HZ = [30, 60, 100, 250, 500, 1000, 3000, 10000];

export function ChannelChoice(props: { names: string[]; value: string; onChange(name: string): void }) {
  return (
    <Choice
      label="Channel"
      value={props.value}
      options={props.names.map((name) => [name, labelOf(null, name)])}
      onChange={props.onChange}
    />
  );
}

export function TopChoice({
  rateHz,
  value,
  onChange,
}: {
  rateHz: number;
  value: number;
  onChange(hz: number): void;
}) {
  const tops = [...TOPS_HZ.filter((hz) => hz < rateHz / 2), rateHz / 2];
  const chosen = tops.find((hz) => hz >= value) ?? rateHz / 2;
  return (
    <Choice
      label="Up to"
      value={chosen}
      options={tops.map((hz) => [hz, quantity(hz, "Hz")])}
      onChange={(hz) => onChange(Number(hz))}
    />
  );
}

function Spectrum({
  spectra,
  live,
  channel,
  unit,
}: {
  spectra: Spectra;
  live: Live;
  channel: string;
  unit: string;
}) {
  useTick(400);
  const { startS, stopS } = live.span();
  const margin = Math.max(0, 1 / spectra.binHz - (stopS - startS));
  const columns = spectra.columns.filter(({ timeS }) => timeS >= startS - margin && timeS <= stopS);
  if (!columns.length)
    return (
      <Empty title="No spectrum yet">
        It needs {quantity(1 / spectra.binHz, "s", 2)} of samples without a gap.
      </Empty>
    );
  const shown = prefixFor(unit === "A" ? 1e-12 : 1e-6, unit);
  const x = Array.from({ length: spectra.bins - 1 }, (_, bin) => (bin + 1) * spectra.binHz);
  const values = x.map(
    (_, bin) =>
      Math.sqrt(columns.reduce((sum, { density }) => sum + density[bin + 1]!, 0) / columns.length) /
      shown.factor,
  );
  const peakHz = x[values.indexOf(Math.max(...values))] ?? NaN;
  return (
    <Chart
      label={`Spectrum of ${channel}, highest at ${number(peakHz, 2)} Hz`}
      caption={live.caption}
      x={x}
      series={[{ name: channel, values }]}
      across={{ title: "Frequency (Hz)" }}
      up={{ title: `${shown.unit}/√Hz`, scale: "log" }}
    />
  );
}

export function LiveSpectra({
  rig,
  stream,
  live,
  overTime,
}: {
  rig: Rig;
  stream: Stream;
  live: Live;
  overTime: boolean;
}) {
  const [{ topHz }, change] = useRemembered(`spectra/${rig.id}`, { topHz: 60 });
  const [wanted, setWanted] = useState("");
  const { name, unit } = stream.channels.find((each) => each.name === wanted) ?? stream.channels[0]!;
  const [spectra] = useTap(rig.id, stream, [name], (rateHz) => new Spectrograph(rateHz, topHz, KEPT_S), [
    topHz,
  ]);
  return (
    <div class="analysis">
      <div class="toolbar">
        <ChannelChoice names={stream.channels.map((each) => each.name)} value={name} onChange={setWanted} />
        <TopChoice rateHz={stream.rate_hz} value={topHz} onChange={(topHz) => change({ topHz })} />
        <span class="help">Of the raw samples in the span shown above.</span>
      </div>
      {spectra && overTime && (
        <Spectrogram spectra={spectra} channel={name} unit={unit} caption={live.caption} span={live.span} />
      )}
      {spectra && !overTime && <Spectrum spectra={spectra} live={live} channel={name} unit={unit} />}
    </div>
  );
}
