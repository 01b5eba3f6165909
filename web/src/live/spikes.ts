// The spikes that the lab finds in a rig's stream.
import { useEffect, useMemo } from "preact/hooks";
import { type Segment, type Spikes, timeOfIndex } from "./frames";
import { RigSocket } from "./socket";

const KEPT_WAVEFORMS = 60;
const KEPT_TIMES = 20_000;
const HISTORY_VALUES = 1_500_000;

export class Train {
  timesS: number[] = [];
  waveforms: number[][] = [];
  noise = NaN;
}

export class Trains {
  byChannel = new Map<string, Train>();
  rateHz = NaN;
  /** The time of a waveform's first sample, from its peak. */
  firstS = 0;
  /** Why the lab is not searching, if it is not. */
  problem = "";

  add(segment: Segment, { peak, channels }: Spikes): void {
    // Waveforms share one axis of time.
    if (!(Math.abs(segment.stream.rate_hz / this.rateHz - 1) < 0.01))
      for (const train of this.byChannel.values()) train.waveforms = [];
    [this.rateHz, this.firstS, this.problem] = [segment.stream.rate_hz, -peak / segment.stream.rate_hz, ""];
    for (const { name, noise, indices, waveforms } of channels) {
      const train = this.byChannel.get(name) ?? new Train();
      this.byChannel.set(name, train);
      train.noise = noise ?? NaN;
      for (const index of indices) train.timesS.push(timeOfIndex(segment, index));
      for (const { scale, counts } of waveforms) train.waveforms.push(counts.map((count) => count * scale));
      train.waveforms.splice(0, train.waveforms.length - KEPT_WAVEFORMS);
      if (train.timesS.length > KEPT_TIMES) train.timesS.splice(0, KEPT_TIMES / 10);
    }
  }
}

export function useSpikes(
  rig: string,
  stream: string,
  rateHz: number,
  channels: string[],
  threshold: number,
) {
  const trains = useMemo(() => new Trains(), [JSON.stringify([rig, stream, channels, threshold])]);
  useEffect(() => {
    let acquisition: string | null = null;
    const history_s = Math.min(30, HISTORY_VALUES / rateHz / channels.length);
    const socket = new RigSocket(
      rig,
      { spikes: stream, channels, threshold, history_s },
      {
        acquisition(name) {
          if (name !== acquisition) trains.byChannel.clear();
          acquisition = name;
        },
        spikes: (segment, found) => trains.add(segment, found),
        gap(_segment, _start, _length, cause) {
          if (cause.startsWith("not searched")) trains.problem = cause;
        },
      },
    );
    return () => socket.close();
  }, [trains]);
  return trains;
}
