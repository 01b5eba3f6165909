import { useState } from "preact/hooks";
import { api } from "../../api/client";
import { useQuery } from "../../api/query";
import type { Spectra } from "../../dsp/spectra";
import { useSettled } from "../../lib/store";
import { duration } from "../../lib/time";
import { clamp } from "../../lib/units";
import { lengthOf } from "../../plot/data";
import { labelOf } from "../../plot/names";
import { Spectrogram } from "../../plot/spectrogram";
import { Button } from "../../ui/button";
import { Empty, Loaded } from "../../ui/parts";
import { ChannelChoice, TopChoice } from "../rig/spectra";
import type { Review } from "./review";

/** Past this many values the lab needs long enough that it should be asked for. */
const UNASKED_VALUES = 100e6;

export function StoredSpectrogram({ review }: { review: Review }) {
  const { recording, caption } = review;
  const stream = recording.streams[0]!;
  const [channel, setChannel] = useState(
    review.lanes.find((lane) => lane.stream === stream.name)?.name ?? stream.channels[0]!.name,
  );
  const [wantedHz, setWantedHz] = useState(60);
  const [agreed, setAgreed] = useState(false);
  const span = useSettled(review.span, 300);
  const topHz = Math.min(wantedHz, stream.rate_hz / 2);
  const windowS = clamp(Math.min(100 / topHz, lengthOf(span) / 8), Math.max(0.01, 8 / topHz), 600);
  const short = lengthOf(span) < 2 * windowS;
  const long = !agreed && lengthOf(span) * stream.rate_hz * stream.channels.length > UNASKED_VALUES;
  const query = useQuery(async (): Promise<Spectra | null> => {
    if (short || long) return null;
    const asked = {
      id: recording.id,
      stream: stream.name,
      channels: [channel],
      start_s: span.startS,
      stop_s: span.stopS,
      window_s: windowS,
      max_hz: topHz,
    };
    const { times_s, frequencies_hz, density } = await api(
      "get",
      "/sessions/{id}/analysis/spectrogram",
      asked,
    );
    return {
      version: 0,
      stepS: times_s.length > 1 ? times_s[1]! - times_s[0]! : lengthOf(span),
      binHz: frequencies_hz[1] ?? topHz,
      bins: frequencies_hz.length,
      columns: times_s.map((timeS, at) => ({
        timeS,
        density: density[0]![at]!.map((value) => value ?? NaN),
      })),
    };
  }, [channel, span, topHz, long]);
  const { unit } = stream.channels.find(({ name }) => name === channel)!;
  return (
    <div class="analysis">
      <div class="toolbar">
        <ChannelChoice
          names={stream.channels.map(({ name }) => name)}
          value={channel}
          onChange={setChannel}
        />
        <TopChoice rateHz={stream.rate_hz} value={wantedHz} onChange={setWantedHz} />
        <span class="help">
          {query.loading ? "Working…" : `Of the raw samples, in windows of ${duration(windowS)}.`}
        </span>
      </div>
      {short ? (
        <Empty title="The span is too short for a spectrogram">
          Zoom out, or look at higher frequencies.
        </Empty>
      ) : long ? (
        <Empty title="This span takes a while">
          <Button onClick={() => setAgreed(true)}>Compute it anyway</Button>
        </Empty>
      ) : (
        <Loaded query={query}>
          {(spectra) =>
            spectra && (
              <Spectrogram
                spectra={spectra}
                channel={labelOf(stream.name, channel)}
                unit={unit}
                caption={caption}
                span={() => review.span}
              />
            )
          }
        </Loaded>
      )}
    </div>
  );
}
