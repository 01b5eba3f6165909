// Spikes around events: the busiest channel's raster and histogram, and every channel's rates.
import { api } from "../../../api/client";
import { number, plural, roundUp } from "../../../lib/units";
import { ticks, xOf } from "../../../plot/axes";
import { Canvas } from "../../../plot/canvas";
import { Chart } from "../../../plot/chart";
import { ink } from "../../../plot/ink";
import { SPIKE_RATE_HZ } from "../../rig/spikes";
import { type Analysis, BLANK, blanking, faster, namesOf } from "./outcome";

interface Props {
  channel: string;
  caption: string;
  events: number;
  edgesS: number[];
  /** Of each spike: its event's position, and its time from that event. */
  rows: number[];
  lagsS: number[];
  /** Of each bin. Null where nothing could be seen. */
  ratesHz: (number | null)[];
}

function EventRaster({ channel, caption, events, edgesS, rows, lagsS, ratesHz }: Props) {
  const draw = (pen: CanvasRenderingContext2D, width: number, height: number) => {
    const box = { left: 52, top: 12, width: width - 68, height: height - 52 };
    const span = { startS: edgesS[0]!, stopS: edgesS.at(-1)! };
    const [each, x] = [box.height / events, (lagS: number) => xOf(box, span, lagS)];
    pen.fillStyle = ink().gap;
    ratesHz.forEach((rate, bin) => {
      if (rate === null)
        pen.fillRect(x(edgesS[bin]!), box.top, x(edgesS[bin + 1]!) - x(edgesS[bin]!), box.height);
    });
    pen.textAlign = "center";
    for (const lagS of ticks(
      span.startS,
      span.stopS,
      roundUp(((span.stopS - span.startS) * 50) / box.width),
    )) {
      pen.fillStyle = lagS ? ink().grid : ink().muted;
      pen.fillRect(x(lagS), box.top, 1, box.height + 4);
      pen.fillStyle = ink().muted;
      pen.fillText(number(lagS, 6), x(lagS), box.top + box.height + 13);
    }
    pen.fillText(`From the event (s), on ${channel}`, box.left + box.width / 2, height - 10);
    pen.textAlign = "right";
    for (const row of ticks(1, events, Math.max(1, roundUp(20 / each))))
      pen.fillText(String(row), box.left - 7, box.top + (row - 0.5) * each);
    pen.save();
    pen.translate(12, box.top + box.height / 2);
    pen.rotate(-Math.PI / 2);
    pen.textAlign = "center";
    pen.fillText("Event", 0, 0);
    pen.restore();
    pen.fillStyle = ink().text;
    for (const [at, row] of rows.entries())
      pen.fillRect(x(lagsS[at]!), box.top + (row + 0.1) * each, 1, Math.max(1, 0.8 * each));
  };
  return <Canvas label={`Raster of ${channel}`} caption={caption} state={() => [rows]} draw={draw} />;
}

export const psth: Analysis = {
  title: "Spikes around events",
  parameters: [
    { name: "label", label: "Event", initial: "", options: "labels" },
    { name: "before_s", label: "Before", unit: "s", initial: 0.5 },
    { name: "after_s", label: "After", unit: "s", initial: 1 },
    { name: "bin_ms", label: "Bin", unit: "ms", initial: 20 },
    { name: "threshold", label: "Threshold", unit: "σ", initial: 5 },
    BLANK,
  ],
  streams: faster(SPIKE_RATE_HZ),
  async run({ part, number: given, text, around, caption }) {
    const found = await api("get", "/sessions/{id}/analysis/psth", {
      ...part,
      label: text("label"),
      before_s: given("before_s"),
      after_s: given("after_s"),
      bin_ms: given("bin_ms"),
      threshold: given("threshold"),
      ...blanking(text),
    });
    const names = namesOf(found.channels);
    const totals = found.counts.map((counts) => counts.reduce((sum, each) => sum + each, 0));
    const busiest = totals.indexOf(Math.max(...totals));
    const ratesHz = found.rates_hz[busiest]!;
    const about = `${caption} · Around ${around()}`;
    return {
      summary: `${plural(found.events, "event")}. The plots are of the busiest channel, ${names[busiest]}.`,
      notices: found.notices,
      plots: (
        <>
          <EventRaster
            channel={names[busiest]!}
            caption={about}
            events={found.events}
            edgesS={found.edges_s}
            rows={found.raster_events[busiest]!}
            lagsS={found.raster_lags_s[busiest]!}
            ratesHz={ratesHz}
          />
          <Chart
            label="Histogram"
            caption={about}
            // Both ends of each bin, so that one beside a blanked bin keeps its whole width.
            x={found.edges_s.flatMap((edge, at, all) => (at ? [all[at - 1]!, edge - 1e-9] : []))}
            series={[{ name: names[busiest]!, values: ratesHz.flatMap((rate) => [rate, rate]) }]}
            across={{ title: "From the event (s)" }}
            up={{ title: "Spikes/s" }}
          />
        </>
      ),
      table: {
        narrow: true,
        columns: [{ title: "Lag", unit: "s" }, ...names.map((title) => ({ title, unit: "/s" }))],
        rows: found.lags_s.map((lagS, bin) => [
          Number(lagS.toFixed(9)),
          ...found.rates_hz.map((rates) => rates[bin]),
        ]),
      },
    };
  },
};
