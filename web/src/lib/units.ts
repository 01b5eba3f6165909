const PREFIXES = ["f", "p", "n", "µ", "m", "", "k", "M", "G", "T"];
const NO_PREFIX = 5;
const PREFIXED = new Set([
  "V",
  "A",
  "W",
  "H",
  "F",
  "Hz",
  "s",
  "m",
  "M",
  "S/s",
  "b/s",
  "B",
  "B/s",
  "Ω",
  "A/µM",
  "V/√Hz",
]);

export function number(value: number, digits = 3): string {
  if (!Number.isFinite(value)) return "–";
  const size = Math.abs(value);
  const extreme = size !== 0 && (size < 1e-4 || size >= 1e9);
  const text = extreme
    ? value.toExponential(digits - 1).replace(/\.?0*e/, "e")
    : String(size >= 10 ** digits ? Math.round(value) : Number(value.toPrecision(digits)));
  return text.replaceAll("-", "−");
}

/** The prefixed unit that suits a value of this size, and how many of the plain unit it holds. */
export function prefixFor(size: number, unit: string): { unit: string; factor: number } {
  if (/^[VA]²$/.test(unit)) {
    const root = prefixFor(Math.sqrt(Math.abs(size)), unit[0]!);
    return { unit: `${root.unit}²`, factor: root.factor ** 2 };
  }
  if (!PREFIXED.has(unit) || !size || !Number.isFinite(size))
    return { unit: unit === "1" ? "" : unit, factor: 1 };
  const highest = unit === "s" ? 0 : PREFIXES.length - 1 - NO_PREFIX;
  const lowest = unit === "Hz" || unit === "S/s" ? 0 : -NO_PREFIX;
  const step = Math.min(highest, Math.max(lowest, Math.floor(Math.log10(Math.abs(size)) / 3 + 1e-9)));
  return { unit: PREFIXES[step + NO_PREFIX] + unit, factor: 1000 ** step };
}

/** `quantity(2.08e-6, "V")` is "2.08 µV". */
export function quantity(value: number, unit: string, digits = 3): string {
  if (!Number.isFinite(value)) return "–";
  const shown = prefixFor(Number(value.toPrecision(digits)), unit);
  return `${number(value / shown.factor, digits)} ${shown.unit}`.trim();
}

export const bytes = (count: number): string => quantity(Math.round(count), "B");

export const plural = (count: number, thing: string): string =>
  `${count.toLocaleString("en")} ${thing}${count === 1 ? "" : "s"}`;

/** "bit_error_rate" is "Bit error rate". */
export const words = (name: string): string =>
  name.charAt(0).toUpperCase() + name.slice(1).replaceAll("_", " ");

export const clamp = (value: number, low: number, high: number): number =>
  Math.min(high, Math.max(low, value));

/** The least round number that is at least `value`. */
export function roundUp(value: number, steps = [1, 2, 5]): number {
  const decade = 10 ** Math.floor(Math.log10(value));
  return decade * (steps.find((step) => step * decade >= value * (1 - 1e-9)) ?? 10);
}

/** The greatest of 1, 2, 5, 10... that is at most `value`. */
export function roundDown(value: number): number {
  const decade = 10 ** Math.floor(Math.log10(value) + 1e-9);
  return decade * ([5, 2].find((step) => step * decade <= value * (1 + 1e-9)) ?? 1);
}
