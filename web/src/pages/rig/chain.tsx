// The signal chain as a diagram. Its figures follow from the settings, or are measured by the link stream.
import type { Rig } from "../../api/types";
import { number, quantity } from "../../lib/units";
import { Meter } from "../../ui/parts";

export type Reading = (channel: string) => number | undefined;

const plain = (unit: string) => (value: number) => quantity(value, unit);
const decibels = (ratio: number) => `${number(10 * Math.log10(ratio))} dB`;
const rate = (value: number) => (value < 1e-12 ? "< 1e−12" : number(value, 2));

const MEASURED: [channel: string, stage: string, name: string, show: (value: number) => string][] = [
  ["bit_error_rate", "Link", "Bit error rate", rate],
  ["signal_to_noise", "Link", "Signal to noise", decibels],
  ["carrier_to_noise", "Link", "Carrier to noise", decibels],
  ["dropout_rate", "Link", "Dropouts", rate],
  ["radio_power", "Link", "Radio power", plain("W")],
  ["supply", "Power", "Supply", plain("V")],
  ["received_power", "Power", "Received", plain("W")],
  ["power_drawn", "Power", "Drawn", plain("W")],
  ["clamp_heat", "Power", "Clamp heat", plain("W")],
];
/** The second input, which runs beside the amplifier and its converter. */
const BESIDE = "Potentiostat";
const OFF_THE_PATH = ["Power", "Electrodes"];

export function Chain({ rig, read }: { rig: Rig; read: Reading }) {
  const stages = new Map<string, Map<string, string>>();
  const put = (stage: string, name: string, text: string) =>
    stages.set(stage, (stages.get(stage) ?? new Map()).set(name, text));
  for (const { stage, name, value, unit } of rig.figures) put(stage, name, quantity(value, unit));
  for (const [channel, stage, name, show] of MEASURED) {
    const value = read(channel);
    if (value !== undefined) put(stage, name, show(value));
  }
  const used = rig.figures.find((figure) => figure.name === "Share used")?.value;
  const box = (stage: string, end = false) => (
    <section key={stage} class={`stage ${end ? "end" : ""} ${OFF_THE_PATH.includes(stage) ? "apart" : ""}`}>
      <h3>{stage}</h3>
      <dl>
        {[...stages.get(stage)!].map(([name, text]) => (
          <div key={name}>
            <dt>{name}</dt>
            <dd>{text}</dd>
          </div>
        ))}
      </dl>
      {stage === "Link" && used !== undefined && (
        <Meter label="Share of the link used" share={used / 100} warn={used > 90} />
      )}
    </section>
  );
  const path = [...stages.keys()].filter((stage) => ![BESIDE, ...OFF_THE_PATH, "Link"].includes(stage));
  const linked = stages.has("Link");
  return (
    <div class="chain">
      {!stages.has(BESIDE) && (
        <p class="about">
          <strong>{rig.title}.</strong> <span class="muted">{rig.description}</span>
        </p>
      )}
      <div class="inputs" style={{ flexGrow: path.length }}>
        <div>{path.map((stage, at) => box(stage, !linked && at === path.length - 1))}</div>
        {stages.has(BESIDE) && <div class="beside">{box(BESIDE, !linked)}</div>}
      </div>
      {linked && box("Link", true)}
      {OFF_THE_PATH.filter((stage) => stages.has(stage)).map((stage) => box(stage, true))}
    </div>
  );
}
