// The API's names in a person's words: "potential.bias_ua" is a bias in µA.
import { number, words } from "./units";

/** By the ending of a name. Longer endings come first. */
const UNITS = Object.entries({
  na_per_um: "nA/µM",
  pa_per_um: "pA/µM",
  per_um: "per µM",
  per_s: "per s",
  uc_per_cm2: "µC/cm²",
  um2: "µm²",
  s: "s",
  ms: "ms",
  us: "µs",
  hz: "Hz",
  khz: "kHz",
  mhz: "MHz",
  v: "V",
  mv: "mV",
  uv: "µV",
  ma: "mA",
  ua: "µA",
  na: "nA",
  pa: "pA",
  w: "W",
  mw: "mW",
  nc: "nC",
  um: "µM",
  mm: "mm",
  cm: "cm",
  ohm: "Ω",
  kohm: "kΩ",
  db: "dB",
  dbm: "dBm",
  deg: "°",
  kbps: "kb/s",
  mb: "MB",
  gb: "GB",
  percent: "%",
});

function split(path: string): [name: string, unit: string] {
  const [ending, unit = ""] = UNITS.find(([each]) => path.endsWith(`_${each}`)) ?? [];
  const name = ending ? path.slice(0, -ending.length - 1) : path;
  return [name.replace(/\.kind$/, "").replace(/[._]/g, " "), unit];
}

/** "link.separation_mm" is "Link separation (mm)". */
export function titleOf(path: string): string {
  const [name, unit] = split(path);
  return words(unit ? `${name} (${unit})` : name);
}

/** The fields whose text is one of the lab's own choices. Any other text may be a person's, and stays. */
const CHOICES =
  /(^|\.)(kind|mode|site|analyte|material|action|outcome|state|why|pace|polarity|pattern|fields|changed)$/;

function valueText(path: string, value: unknown): string {
  if (value == null) return "none";
  if (typeof value === "boolean") return value ? "yes" : "no";
  if (typeof value === "number")
    return Number.isInteger(value) ? String(value).replace("-", "−") : number(value, 6);
  if (Array.isArray(value)) return value.map((each) => valueText(path, each)).join(", ") || "none";
  if (typeof value === "object") return `(${pairsText(Object.entries(value))})`;
  return CHOICES.test(path) ? String(value).replaceAll("_", " ") : String(value);
}

/** `pairOf("potential.bias_ua", 2)` is `["Potential bias", "2 µA"]`. */
export function pairOf(path: string, value: unknown): [name: string, value: string] {
  const [name, unit] = split(path);
  return [words(name), `${valueText(path, value)}${unit && value != null ? ` ${unit}` : ""}`];
}

export const pairsText = (pairs: [string, unknown][]): string =>
  pairs.map(([path, value]) => pairOf(path, value).join(": ")).join("; ");

/** What to call an event. The label of a marker or a rule is a person's own, and stays as it was typed. */
export function eventName(event: { kind: string; label: string; data?: Record<string, unknown> }): string {
  const { kind, label, data = {} } = event;
  if (kind === "action") return words(label);
  if (kind === "missed")
    return plainly(label.replace(/^missed: (\w+)$/, (_, name) => `missed: ${words(name)}`));
  // A label that no longer lists the change has been edited.
  const changed = Object.entries(data);
  return kind === "settings" && changed[0] && label.startsWith(`${changed[0][0]} = `)
    ? pairsText(changed)
    : label;
}

/** A run adds a sweep's settings to the names of its sessions, as in "Noise (potential.bias_ua = 1)". */
export const sessionName = ({ name, run }: { name: string; run?: unknown }): string =>
  run
    ? name.replace(/(?<=\(|, )([a-z][\w.]*) = ([^,()]+)(?=[^()]*\)$)/g, (_, path, value) =>
        pairOf(path, value).join(": "),
      )
    : name;

const QUOTED_OR_NAME =
  /"[^"]*"|“[^”]*”|(?<!\w)'[^']*'|(?<![\w/\\=.-])[a-z][a-z0-9_]*(?:\.[a-z0-9_]+)*(?![\w/\\=-])/g;

/**
 * One of the lab's messages, with fields called what the page calls them. `titles` are by dotted path.
 * A name without one is changed only if it ends in a unit or is the `field` at fault, since it may be a person's.
 */
export function plainly(message: string, titles: Record<string, string> = {}, field?: string | null): string {
  if (message.includes(".toml")) return message; // Its names are to be typed into that file.
  return message.replace(QUOTED_OR_NAME, (name, at: number) => {
    if (!/^[a-z].*[._]/.test(name) && !(at === 0 && name === field)) return name;
    const own = name === field || field?.endsWith(`.${name}`);
    const title = Object.hasOwn(titles, name) ? titles[name] : (own || split(name)[1]) && titleOf(name);
    if (!title) return name;
    return /(^|[.:] )$/.test(message.slice(0, at)) ? title : `“${title}”`;
  });
}
