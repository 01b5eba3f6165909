// A recording's time as the lab's wall clock reads it, whichever zone the browser is in.

export interface LabClock {
  time_zone: string;
  lights_on: string;
  lights_off: string;
}

const DAY_S = 86400;
/** Every zone changes its offset on a quarter of an hour. */
const QUARTER_S = 900;
const MOST_DAYS = 400;

const secondsOf = (time: string) => 3600 * Number(time.slice(0, 2)) + 60 * Number(time.slice(3));
const wrapped = (seconds: number) => ((seconds % DAY_S) + DAY_S) % DAY_S;

/** The dark hours from one reading of the wall clock to another, both in seconds. */
export function darkHours(lab: LabClock, fromS: number, toS: number): [number, number][] {
  const offS = secondsOf(lab.lights_off);
  const lengthS = DAY_S - wrapped(offS - secondsOf(lab.lights_on));
  const found: [number, number][] = [];
  if (toS - fromS > MOST_DAYS * DAY_S) return found;
  for (let startS = fromS - wrapped(fromS - offS); startS < toS; startS += DAY_S) {
    if (startS + lengthS > fromS) found.push([Math.max(fromS, startS), Math.min(toS, startS + lengthS)]);
  }
  return found;
}

export class Daytime {
  private readonly offsets = new Map<number, number>();
  private readonly reader: Intl.DateTimeFormat;

  /** `originMs` is the moment of the recording's time 0. */
  constructor(
    readonly originMs: number,
    readonly lab: LabClock,
  ) {
    this.reader = new Intl.DateTimeFormat("en-US", { timeZone: lab.time_zone, timeZoneName: "longOffset" });
  }

  /** The wall clock, in seconds since its own 1970. */
  local(timeS: number): number {
    const momentS = this.originMs / 1000 + timeS;
    const quarter = Math.floor(momentS / QUARTER_S);
    if (!this.offsets.has(quarter)) {
      const [, sign, offset = "00:00"] =
        /GMT([+−-])(\d\d:\d\d)/.exec(this.reader.format(1000 * quarter * QUARTER_S)) ?? [];
      this.offsets.set(quarter, (sign === "+" ? 1 : -1) * secondsOf(offset));
    }
    return momentS + this.offsets.get(quarter)!;
  }

  /** When the wall clock reads this. An hour that it repeats or skips gives one of its neighbours. */
  timeOf(localS: number): number {
    const near = localS - this.local(0);
    return near + localS - this.local(near);
  }

  /** "14:05:09.25". */
  text(timeS: number, decimals = 0): string {
    const ticks = Math.round(wrapped(this.local(timeS)) * 10 ** decimals);
    const whole = new Date(1000 * Math.floor(ticks / 10 ** decimals)).toISOString().slice(11, 19);
    return decimals ? `${whole}.${String(ticks % 10 ** decimals).padStart(decimals, "0")}` : whole;
  }

  date(timeS: number): string {
    const day = new Date(1000 * Math.round(this.local(timeS)));
    return day.toLocaleDateString(undefined, { day: "numeric", month: "short", timeZone: "UTC" });
  }

  /** For ticks that are a minute or more apart: "14:05", and the date at midnight. */
  brief(timeS: number): string {
    const text = this.text(timeS).slice(0, 5);
    return text === "00:00" ? this.date(timeS) : text;
  }

  /** The times at which the wall clock is on a multiple of a step. */
  ticks(startS: number, stopS: number, stepS: number): number[] {
    // Within an hour, a change of the clocks moves no tick.
    const toTime = (localS: number) =>
      stepS <= 3600 ? localS - this.local(startS) + startS : this.timeOf(localS);
    const first = Math.ceil(this.local(startS) / stepS);
    const count = Math.min(200, Math.ceil((stopS - startS) / stepS) + 1);
    return Array.from({ length: count }, (_, at) => toTime((first + at) * stepS)).filter(
      (timeS) => timeS <= stopS,
    );
  }

  dark(startS: number, stopS: number): [number, number][] {
    const [fromS, toS] = [this.local(startS), this.local(stopS)];
    return darkHours(this.lab, fromS, toS).map(([start, stop]) => [
      start === fromS ? startS : this.timeOf(start),
      stop === toS ? stopS : this.timeOf(stop),
    ]);
  }
}
