import { api } from "../../../api/client";
import { plural } from "../../../lib/units";
import { Chart } from "../../../plot/chart";
import { Raster, Waveforms } from "../../../plot/spikes";
import { SPIKE_RATE_HZ } from "../../rig/spikes";
import { type Analysis, BAND, BLANK, blanking, faster, namesOf, root, scaled, TIME } from "./outcome";

export const spectrum: Analysis = {
  title: "Spectrum",
  parameters: [
    { name: "max_hz", label: "Up to", unit: "Hz", initial: 100 },
    { name: "window_s", label: "Window", unit: "s", initial: 2 },
  ],
  streams: (all) => all,
  async run({ part, number: given, caption }) {
    const found = await api("get", "/sessions/{id}/analysis/spectrum", {
      ...part,
      window_s: given("window_s"),
      max_hz: given("max_hz"),
    });
    const { unit } = found.channels[0]!;
    const shown = scaled(
      namesOf(found.channels),
      found.density.map((row) => root(row.slice(1))),
      unit,
    );
    return {
      summary: `The mean of ${plural(found.windows, "window")}. The table has the rms in ${found.bands.map(({ name }) => name).join(", ")}.`,
      notices: found.notices,
      plots: (
        <Chart
          label="Spectrum"
          caption={caption}
          x={found.frequencies_hz.slice(1)}
          series={shown.series}
          across={{ title: "Frequency (Hz)" }}
          up={{ title: `${shown.unit}/√Hz`, scale: "log" }}
        />
      ),
      table: {
        columns: [
          { title: "Channel" },
          ...found.bands.map((band) => ({ title: `${band.low_hz}–${band.high_hz} Hz`, unit })),
        ],
        rows: namesOf(found.channels).map((name, at) => [
          name,
          ...root(found.bands.map(({ power }) => power[at] ?? null)),
        ]),
      },
    };
  },
};

export const bandPower: Analysis = {
  title: "Band power",
  parameters: [...BAND, { name: "window_s", label: "Window", unit: "s", initial: 1 }],
  streams: faster(20),
  async run({ part, number: given, caption }) {
    const [low_hz, high_hz] = [given("low_hz"), given("high_hz")];
    const found = await api("get", "/sessions/{id}/analysis/band-power", {
      ...part,
      low_hz,
      high_hz,
      window_s: given("window_s"),
    });
    const shown = scaled(namesOf(found.channels), found.power.map(root), found.channels[0]!.unit);
    return {
      summary: `The rms from ${low_hz} to ${high_hz} Hz.`,
      notices: found.notices,
      plots: (
        <Chart
          label={`Rms from ${low_hz} to ${high_hz} Hz`}
          caption={caption}
          x={found.times_s}
          series={shown.series}
          across={TIME}
          up={{ title: `${shown.unit} rms` }}
        />
      ),
    };
  },
};

export const spikes: Analysis = {
  title: "Spikes",
  parameters: [
    { name: "threshold", label: "Threshold", unit: "σ", initial: 5 },
    { name: "polarity", label: "Polarity", initial: "both", options: ["both", "negative", "positive"] },
    BLANK,
  ],
  streams: faster(SPIKE_RATE_HZ),
  async run({ part, number: given, text, caption }) {
    const options = {
      threshold: given("threshold"),
      polarity: text("polarity") as "both",
      ...blanking(text),
    };
    const found = await api("get", "/sessions/{id}/analysis/spikes", { ...part, ...options });
    const { unit } = found.channels[0]!;
    const busiest = found.spikes.reduce((most, each) => (each.count > most.count ? each : most));
    const trains = found.spikes.map(({ channel, times_s }) => ({ name: channel, timesS: times_s }));
    const [firstS = 0, secondS = 1] = found.waveform_times_s;
    const count = found.spikes.reduce((sum, each) => sum + each.count, 0);
    const cut = found.spikes.some((each) => each.times_s.length < each.count)
      ? " The raster has only the first ones."
      : "";
    return {
      summary: `${plural(count, "spike")}. The waveforms are the first of ${busiest.channel}.${cut}`,
      notices: found.notices,
      plots: (
        <div class="spike-plots">
          <Raster
            trains={trains}
            chosen={busiest.channel}
            caption={caption}
            span={() => ({ startS: found.start_s, stopS: found.stop_s })}
          />
          <Waveforms
            waveforms={busiest.waveforms}
            firstS={firstS}
            rateHz={1 / (secondS - firstS)}
            unit={unit}
            channel={busiest.channel}
            caption={caption}
          />
        </div>
      ),
      table: {
        columns: [
          { title: "Channel" },
          { title: "Spikes", unit: "" },
          { title: "Rate", unit: "/s" },
          { title: "Noise", unit },
        ],
        rows: found.spikes.map((each, at) => [
          namesOf(found.channels)[at],
          each.count,
          each.rate_hz,
          each.noise,
        ]),
      },
    };
  },
};

export const seizures: Analysis = {
  title: "Seizures",
  parameters: [
    { name: "ratio", label: "Times the resting level", initial: 4 },
    { name: "min_duration_s", label: "At least", unit: "s", initial: 1 },
  ],
  streams: faster(100),
  async run({ part, number: given, caption }) {
    const [found, level] = await Promise.all([
      api("get", "/sessions/{id}/analysis/seizures", {
        ...part,
        ratio: given("ratio"),
        min_duration_s: given("min_duration_s"),
      }),
      api("get", "/sessions/{id}/analysis/band-power", { ...part, low_hz: 14, high_hz: 40 }),
    ]);
    const shown = scaled(namesOf(level.channels), level.power.map(root), level.channels[0]!.unit);
    return {
      summary: `${plural(found.count, "seizure")} and ${plural(found.artifacts.length, "artifact")}. The plot has the rms from 14 to 40 Hz, which the detector watches.`,
      notices: found.notices,
      plots: (
        <Chart
          label="Rms from 14 to 40 Hz"
          caption={caption}
          x={level.times_s}
          series={shown.series}
          across={TIME}
          up={{ title: `${shown.unit} rms` }}
        />
      ),
      table: {
        columns: [
          { title: "Onset", moment: true },
          { title: "Kind" },
          { title: "Length", unit: "s" },
          { title: "Channel" },
          { title: "Level", unit: "µV" },
        ],
        rows: [...found.seizures, ...found.artifacts].map((each) => [
          each.start_s,
          "kind" in each ? `Artifact, ${each.kind}` : "Seizure",
          each.stop_s - each.start_s,
          each.channel,
          "level_uv" in each ? each.level_uv : null,
        ]),
      },
    };
  },
};

const BANDS_HZ: Record<string, { low_hz: number; high_hz: number }> = {
  "delta power": { low_hz: 1, high_hz: 4 },
  "theta power": { low_hz: 4, high_hz: 8 },
  "alpha power": { low_hz: 8, high_hz: 13 },
  "beta power": { low_hz: 13, high_hz: 30 },
  "gamma power": { low_hz: 30, high_hz: 80 },
};

export const average: Analysis = {
  title: "Average around events",
  parameters: [
    { name: "label", label: "Event", initial: "", options: "labels" },
    { name: "before_s", label: "Before", unit: "s", initial: 1 },
    { name: "after_s", label: "After", unit: "s", initial: 4 },
    { name: "of", label: "Of", initial: "signal", options: ["signal", ...Object.keys(BANDS_HZ)] },
  ],
  streams: (all) => all,
  async run({ part, number: given, text, around, caption }) {
    const options = {
      label: text("label"),
      before_s: given("before_s"),
      after_s: given("after_s"),
      subtract_baseline: given("before_s") > 0,
      ...BANDS_HZ[text("of")],
    };
    const found = await api("get", "/sessions/{id}/analysis/average", { ...part, ...options });
    const { unit } = found.channels[0]!;
    const edge = (sign: number) =>
      found.mean[0]!.map((mean, at) =>
        mean === null || found.sem[0]![at] === null ? null : mean + sign * found.sem[0]![at]!,
      );
    const alone = found.channels.length === 1 && found.events > 1;
    const shown = scaled(
      [...namesOf(found.channels), "+ s.e.m.", "− s.e.m."],
      [...found.mean, ...(alone ? [edge(1), edge(-1)] : [])],
      unit,
    );
    for (const series of shown.series.slice(found.channels.length)) series.faint = true;
    return {
      summary: `The mean around ${plural(found.events, "event")}${options.subtract_baseline ? ", less the level before each" : ""}.`,
      notices: found.notices,
      plots: (
        <Chart
          label={`Average around ${around()}`}
          caption={caption}
          x={found.lags_s}
          series={shown.series}
          across={{ title: "From the event (s)" }}
          up={{ title: shown.unit }}
        />
      ),
    };
  },
};
