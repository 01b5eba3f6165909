import { number, quantity } from "./units";

const two = (value: number) => String(value).padStart(2, "0");

/** A position on a recording's clock: "1:05.25", "26:00:00". */
export function clock(seconds: number, decimals = 0): string {
  const scale = 10 ** decimals;
  const ticks = Math.round(Math.abs(seconds) * scale);
  const whole = Math.floor(ticks / scale);
  const [hours, minutes] = [Math.floor(whole / 3600), Math.floor(whole / 60) % 60];
  const fraction = decimals ? `.${String(ticks % scale).padStart(decimals, "0")}` : "";
  const sign = seconds < 0 && ticks ? "−" : "";
  return `${sign}${hours ? `${hours}:${two(minutes)}` : minutes}:${two(whole % 60)}${fraction}`;
}

/** A length of time, in its two largest units. */
export function duration(seconds: number): string {
  if (seconds < 59.95) return seconds < 1 ? quantity(seconds, "s") : `${number(seconds)} s`;
  const units = [
    ["d", 86400],
    ["h", 3600],
    ["min", 60],
    ["s", 1],
  ] as const;
  const whole = Math.round(seconds);
  const at = units.findIndex(([, size]) => whole >= size);
  const [[name, size], [nextName, nextSize]] = [units[at]!, units[at + 1]!];
  const [first, rest] = [Math.floor(whole / size), Math.floor((whole % size) / nextSize)];
  return `${first.toLocaleString("en")} ${name}${rest && first < 100 ? ` ${rest} ${nextName}` : ""}`;
}

type Moment = string | number;
const show = (moment: Moment, options: Intl.DateTimeFormatOptions) =>
  new Date(moment).toLocaleString(undefined, options);

export const timeOfDay = (moment: Moment): string => show(moment, { timeStyle: "short" });
export const dateTime = (moment: Moment): string => show(moment, { dateStyle: "medium", timeStyle: "short" });
export const exactTime = (moment: Moment, timeZone?: string): string =>
  show(moment, { dateStyle: "medium", timeStyle: "medium", timeZone });

/** The time alone if it is today's. */
export const when = (moment: Moment): string =>
  new Date(moment).toDateString() === new Date().toDateString() ? timeOfDay(moment) : dateTime(moment);
