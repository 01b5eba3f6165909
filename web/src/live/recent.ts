import { lengthOf, type Mark, type Source, type Span } from "../plot/data";
import type { Listener, Wanted } from "./socket";
import { KEPT_S, Track } from "./track";

const KEPT_MARKS = 3000;
/** The most of a channel's samples that are worth drawing in place of their envelope. */
const MOST_SAMPLES = 100_000;
/** The plot trails the newest sample by this much, so that frames that come unevenly scroll evenly. */
const LAG_S = 0.08;

/** All that a rig has sent lately. */
export class Recent implements Source {
  version = 0;
  marks: Mark[] = [];
  tracks = new Map<string, Track>();
  acquisition: string | null = null;
  /** For a paused copy: the samples themselves, over its last seconds. */
  detail: Recent | null = null;
  private shown = { timeS: 0, atMs: 0 };

  get headS(): number {
    return Math.max(0, ...[...this.tracks.values()].map((track) => track.reachedS));
  }

  get tailS(): number {
    const starts = [...this.tracks.values()].flatMap(({ strips, gaps }) => [
      strips[0]?.startS,
      gaps[0]?.startS,
    ]);
    return Math.min(this.headS, ...starts.filter((start) => start !== undefined));
  }

  strips(stream: string, span: Span) {
    const [coarse, fine] = [this.tracks.get(stream), this.detail?.tracks.get(stream)];
    const first = fine?.strips[0];
    const covers =
      first && first.startS <= span.startS && fine.reachedS >= Math.min(span.stopS, this.headS - 0.1);
    return covers && lengthOf(span) / first.stepS < MOST_SAMPLES ? fine.strips : (coarse?.strips ?? []);
  }

  gaps(stream: string) {
    return this.tracks.get(stream)?.gaps ?? [];
  }

  /** The time at the live plot's right edge. It never runs ahead of the data. */
  presentS(): number {
    const [nowMs, headS] = [performance.now(), this.headS];
    const elapsedS = (nowMs - this.shown.atMs) / 1000;
    const coasted = this.shown.timeS + elapsedS;
    const behindS = headS - LAG_S - coasted;
    const timeS =
      Math.abs(behindS) > 1 ? headS : Math.min(headS, coasted + behindS * Math.min(1, 2 * elapsedS));
    this.shown = { timeS, atMs: nowMs };
    return timeS;
  }

  copy(): Recent {
    const tracks = new Map([...this.tracks].map(([name, track]) => [name, track.copy()]));
    return Object.assign(new Recent(), { tracks, marks: [...this.marks], acquisition: this.acquisition });
  }

  /** Fills this from one subscription. */
  listener(filters?: Wanted): Listener {
    const restarted = new Set<Track>();
    const trackOf = (name: string) => {
      const track = this.tracks.get(name) ?? new Track();
      if (!restarted.has(track)) track.restart(name === filters?.filtered ? JSON.stringify(filters) : "");
      restarted.add(track);
      this.tracks.set(name, track);
      this.version++;
      return track;
    };
    // At once, lest what other filters gave be shown as these filters' until the first rows come.
    for (const name of this.tracks.keys()) trackOf(name);
    return {
      acquisition: (name) => {
        if (name === this.acquisition) return;
        [this.acquisition, this.marks] = [name, []];
        this.tracks.clear();
        restarted.clear();
        this.version++;
      },
      rows: (segment, rows) => trackOf(segment.stream.name).addRows(segment, rows),
      clipped: (stream, spans) => trackOf(stream).expectClipped(spans),
      gap: (segment, ...gap) => trackOf(segment.stream.name).addGap(segment, ...gap),
      event: ({ time_s: startS, duration_s, label, kind, data }) => {
        if (this.marks.some((mark) => mark.startS === startS && mark.label === label && mark.kind === kind))
          return;
        this.marks.push({ startS, stopS: startS + duration_s, label, kind, data });
        if (this.marks.length > KEPT_MARKS) {
          // A simulator's spikes must not crowd out what people marked.
          this.marks.splice(
            Math.max(
              0,
              this.marks.findIndex((mark) => mark.kind === "truth"),
            ),
            1,
          );
        }
        while (this.marks[0]!.stopS < startS - KEPT_S) this.marks.shift();
        this.version++;
      },
    };
  }
}
