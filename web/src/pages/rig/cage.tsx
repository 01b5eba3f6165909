// The home cage from above, with the rat, its last steps and its capacitors' charge.
import { useRef } from "preact/hooks";
import { number, quantity } from "../../lib/units";
import { Meter } from "../../ui/parts";
import type { Reading } from "./chain";

const [WIDTH_MM, DEPTH_MM] = [300, 280];
const REARED_M = 0.1;
const FULL_V = 4.5;
const LOW_V = 3.9;
const TRAIL = 40;

export function Cage({ read }: { read: Reading }) {
  const trail = useRef<[number, number][]>([]).current;
  const [x, y] = [1000 * (read("x") ?? 0), -1000 * (read("y") ?? 0)];
  const last = trail.at(-1);
  if (!last || Math.hypot(last[0] - x, last[1] - y) > 2) trail.push([x, y]);
  if (trail.length > TRAIL) trail.shift();
  const [from = [x - 1, y], to = [x, y]] = trail.length > 1 ? trail.slice(-2) : [];
  const heading = (Math.atan2(to[1]! - from[1]!, to[0]! - from[0]!) * 180) / Math.PI;
  const [storedV, heightM, drive] = [read("supercapacitors"), read("height"), read("drive")];
  const rears = (heightM ?? 0) > REARED_M;
  return (
    <section class="scene" aria-label="Cage">
      <svg
        viewBox="-230 -146 460 292"
        role="img"
        aria-label={`The cage from above. The rat ${rears ? "rears" : "is on all fours"}.`}
      >
        <rect class="floor" x={-WIDTH_MM / 2} y={-DEPTH_MM / 2} width={WIDTH_MM} height={DEPTH_MM} rx="14" />
        <circle
          class="field-line"
          r="128"
          opacity={Math.min(1, 0.4 * (drive ?? 0.5))}
          stroke-dasharray="10 8"
        />
        <polyline class="trail" points={trail.join(" ")} />
        {heightM !== undefined && (
          <g
            class="rat"
            transform={`translate(${x} ${y}) rotate(${heading}) scale(${rears ? 0.6 : 0.9} 0.9)`}
          >
            <path class="tail" d="M-72 0q-18 14-34 2t-22-2" />
            <path d="M20 0Q8-13-8-13-30-27-58-19-76-12-76 0t18 19Q-30 27-8 13 8 13 20 0z" />
            <circle cx="-9" cy="-14" r="6" />
            <circle cx="-9" cy="14" r="6" />
            <rect class="chip" x="-8" y="-6" width="12" height="12" rx="2" />
          </g>
        )}
        <text class="large" x="190" y="134">
          30 cm
        </text>
      </svg>
      <div class="gauge">
        <span>Capacitors {storedV === undefined ? "–" : quantity(storedV, "V")}</span>
        <Meter label="Capacitor charge" share={(storedV ?? 0) / FULL_V} warn={(storedV ?? FULL_V) < LOW_V} />
      </div>
      <p class="help">
        {heightM === undefined
          ? "The rat shows while the rig runs."
          : `${rears ? "Rearing" : "On all fours"}, head at ${number(100 * heightM, 2)} cm. Drive ${Math.round(100 * (drive ?? 0))}%.`}
      </p>
    </section>
  );
}
