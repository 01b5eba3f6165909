// What each phase of a stimulus would pass, shown before it is given.
import type { Rig } from "../../api/types";
import type { Values } from "../../forms/schema";
import { number } from "../../lib/units";

/** Tissue was damaged from this k on, with large electrodes (Shannon 1992). */
const DAMAGING_K = 1.85;

export function Dose({ rig, train }: { rig: Rig; train: Values }) {
  const chargeUc = (Number(train.current_ua) * Number(train.phase_us)) / 1e6;
  if (!(chargeUc > 0)) return null;
  const figure = (name: string) =>
    rig.figures.find((each) => each.stage === "Electrodes" && each.name === name)?.value;
  const [areaMm2, reversible] = [figure("Area"), figure("Reversible charge") ?? Infinity];
  const density = areaMm2 ? chargeUc / (areaMm2 / 100) : Number.NaN;
  const k = Math.log10(chargeUc * density);
  return (
    <div role="status" aria-label="Dose">
      <p>
        Each phase passes <strong>{number(1000 * chargeUc)} nC</strong>
        {areaMm2 ? (
          <>
            , or <strong>{number(density)} µC/cm²</strong>. Shannon's k is <strong>{k.toFixed(2)}</strong>.
          </>
        ) : (
          ". Its density is unknown until lab.toml gives the stimulating electrode's area."
        )}
      </p>
      {density > reversible && (
        <p class="flag warn">Over the {number(reversible)} µC/cm² that this material passes reversibly</p>
      )}
      {k >= DAMAGING_K && <p class="flag warn">Tissue has been damaged from k = {DAMAGING_K}</p>}
    </div>
  );
}
