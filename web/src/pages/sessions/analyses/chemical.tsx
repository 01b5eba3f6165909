import { api } from "../../../api/client";
import { number, plural, words } from "../../../lib/units";
import { Chart } from "../../../plot/chart";
import { type Analysis, BAND, currents, faster, scaled, TIME } from "./outcome";

export const transients: Analysis = {
  title: "Chemical transients",
  parameters: [
    { name: "threshold", label: "Threshold", unit: "σ", initial: 5 },
    { name: "baseline_s", label: "Baseline", unit: "s", initial: "", hint: "Auto" },
    { name: "polarity", label: "Polarity", initial: "positive", options: ["positive", "negative"] },
  ],
  streams: currents,
  oneChannel: true,
  async run({ part, number: given, text, caption }) {
    const found = await api("get", "/sessions/{id}/analysis/transients", {
      ...part,
      threshold: given("threshold"),
      baseline_s: text("baseline_s") ? given("baseline_s") : null,
      polarity: text("polarity") as "positive",
    });
    const { name, unit } = found.channels[0]!;
    const shown = scaled([name, "baseline"], [found.values[0]!, found.baseline[0]!], unit);
    return {
      summary: `${plural(found.count, "excursion")} from the baseline.`,
      notices: found.notices,
      plots: (
        <Chart
          label="Transients"
          caption={caption}
          x={found.times_s}
          series={shown.series}
          across={TIME}
          up={{ title: shown.unit }}
        />
      ),
      table: {
        columns: [
          { title: "Time", moment: true },
          { title: "Kind" },
          { title: "Size", unit },
          { title: "Half width", unit: "s" },
        ],
        rows: found.transients.map((each) => [
          each.time_s,
          words(each.kind) + (each.clipped ? ", clipped" : ""),
          each.amplitude,
          each.kind === "step" ? null : each.half_width_s,
        ]),
      },
    };
  },
};

const BOLUS_ACTIONS = "The rig's boluses";

export const calibration: Analysis = {
  title: "Calibration",
  parameters: [
    { name: "label", label: "Boluses", initial: BOLUS_ACTIONS, options: "labels" },
    { name: "concentration_um", label: "Each marked one adds", unit: "µM", initial: 1 },
  ],
  streams: currents,
  oneChannel: true,
  async run({ part, number: given, text, caption }) {
    const marked =
      text("label") === BOLUS_ACTIONS
        ? {}
        : { label: text("label"), concentration_um: given("concentration_um") };
    const found = await api("get", "/sessions/{id}/analysis/calibration", { ...part, ...marked });
    const fit = found.concentrations_um.map((each) => found.intercept + each * found.slope_per_um);
    const shown = scaled(["plateau", "fit"], [found.currents, fit], found.unit);
    shown.series[0]!.draw = "points";
    return {
      summary: `A line through ${plural(found.currents.length, "plateau")}.`,
      notices: found.notices,
      plots: (
        <Chart
          label="Calibration"
          caption={caption}
          x={found.concentrations_um}
          series={shown.series}
          across={{ title: "Concentration (µM)" }}
          up={{ title: shown.unit }}
        />
      ),
      table: {
        columns: [
          { title: "Sensitivity", unit: `${found.unit}/µM` },
          { title: "Intercept", unit: found.unit },
          { title: "R²", unit: "" },
          { title: "Detection limit", unit: "M" },
        ],
        rows: [[found.slope_per_um, found.intercept, found.r_squared, found.detection_limit_um * 1e-6]],
      },
    };
  },
};

export const correlation: Analysis = {
  title: "Band power against current",
  parameters: [...BAND, { name: "max_lag_s", label: "Lags to", unit: "s", initial: 10 }],
  streams: (all) => (currents(all).length ? faster(20)(all).filter((each) => each !== currents(all)[0]) : []),
  oneChannel: true,
  async run({ part, number: given, chemical, caption }) {
    const options = {
      low_hz: given("low_hz"),
      high_hz: given("high_hz"),
      max_lag_s: given("max_lag_s"),
      with_stream: chemical,
    };
    const found = await api("get", "/sessions/{id}/analysis/correlation", { ...part, ...options });
    return {
      summary: `Strongest at a lag of ${number(found.peak_lag_s)} s, with r = ${number(found.peak_r, 2)}. At a positive lag the current follows the band's power.`,
      notices: found.notices,
      plots: (
        <Chart
          label="Lagged correlation"
          caption={caption}
          x={found.lags_s}
          series={[{ name: "r", values: found.r, draw: "both" }]}
          across={{ title: "Lag (s)" }}
          up={{ title: "Correlation" }}
        />
      ),
    };
  },
};
