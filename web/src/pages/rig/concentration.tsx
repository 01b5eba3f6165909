// The electrode's current as a concentration, from a sensitivity and a baseline.
import { useId, useState } from "preact/hooks";
import type { Rig, Stream } from "../../api/types";
import { useRemembered, useTick } from "../../lib/store";
import { number, quantity } from "../../lib/units";
import { Chart } from "../../plot/chart";
import { lengthOf, type Span } from "../../plot/data";
import { Trace } from "../../plot/trace";
import { Button } from "../../ui/button";
import { Empty } from "../../ui/parts";
import type { Live } from "./live";

const POINTS = 400;
const SHORTEST_S = 60;

export const currentOf = (rig: Rig): Stream | undefined =>
  rig.streams.find((stream) => stream.channels.some((channel) => channel.unit === "A"));

export function Concentration({ rig, stream, live }: { rig: Rig; stream: Stream; live: Live }) {
  useTick(500);
  const id = useId();
  const [{ ownPa }, change] = useRemembered(`sensitivity/${rig.id}`, { ownPa: 0 });
  const [baselineA, setBaselineA] = useState<number | null>(null);
  const { name } = stream.channels.find((channel) => channel.unit === "A")!;
  const nominalA = rig.figures.find((figure) => figure.name === "Current for 1 µM")?.value;
  const perMicromolarA = ownPa * 1e-12 || nominalA;

  const currents = (span: Span, points: number) => {
    const trace = new Trace();
    trace.collect(live.source.strips(stream.name, span), name, span, points);
    const each = Array.from({ length: trace.count }, (_, at) => at);
    return {
      x: each.map((at) => span.startS + (trace.x[at]! * lengthOf(span)) / points),
      clipped: each.some((at) => trace.clipped[at]),
      values: each.map((at) => (trace.low[at]! + trace.high[at]!) / 2),
    };
  };
  const meanOver = (startS: number, stopS: number) => {
    const values = currents({ startS, stopS }, POINTS).values.filter(Number.isFinite);
    return values.reduce((sum, value) => sum + value, 0) / values.length;
  };
  const shown = live.span();
  const stopS = Math.min(shown.stopS, live.source.headS);
  const { x, values } = currents({ startS: Math.min(shown.startS, stopS - SHORTEST_S), stopS }, POINTS);
  const micromolar = (amperes: number) => (amperes - (baselineA ?? 0)) / perMicromolarA!;
  const nowA = meanOver(stopS - 0.5, stopS);
  return (
    <div class="analysis">
      <div class="toolbar">
        <strong class="big-reading" role="status" aria-label="Concentration now" aria-live="off">
          {perMicromolarA && (live.current || live.paused) && Number.isFinite(nowA)
            ? micromolar(nowA).toFixed(2)
            : "–"}{" "}
          µM
        </strong>
        {currents({ startS: stopS - 0.5, stopS }, POINTS).clipped && (
          <span class="flag bad">Clipped: beyond the converter's range</span>
        )}
        <span class="choice">
          <label for={id}>Sensitivity</label>
          <input
            id={id}
            class="short"
            type="number"
            step="any"
            placeholder={nominalA ? number(nominalA * 1e12) : ""}
            defaultValue={ownPa ? String(ownPa) : ""}
            onChange={(event) => change({ ownPa: Number(event.currentTarget.value) })}
          />
          <span class="muted">pA/µM</span>
        </span>
        <Button
          disabled={!Number.isFinite(nowA)}
          hint="Takes the last second's current as no analyte"
          onClick={() => setBaselineA(meanOver(stopS - 1, stopS))}
        >
          Zero here
        </Button>
        <span class="help">
          {ownPa ? "Your sensitivity" : "Nominal sensitivity"},{" "}
          {baselineA === null ? "no baseline taken off" : `baseline ${quantity(baselineA, "A")}`}.
        </span>
      </div>
      {!perMicromolarA ? (
        <Empty title="The electrode's sensitivity is not known">
          Enter it above. A session with boluses gives it, under Analysis.
        </Empty>
      ) : x.length < 2 ? (
        <Empty title="No current yet" />
      ) : (
        <Chart
          label="Concentration"
          caption={live.caption}
          x={x}
          series={[{ name: "µM", values: values.map(micromolar) }]}
          across={{ title: "Time", scale: "clock" }}
          up={{ title: "Concentration (µM)" }}
        />
      )}
    </div>
  );
}
