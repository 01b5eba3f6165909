// One candidate: its traces with its edges, and its spectrogram.
import { useMemo, useState } from "preact/hooks";
import { lengthOf, type Source, type Span, touches, within, zoomed } from "../../plot/data";
import { captionOf } from "../../plot/ink";
import { useChannelNotes } from "../../plot/names";
import { Scope } from "../../plot/scope";
import { Spectrogram } from "../../plot/spectrogram";
import { useOrigin } from "../../plot/timing";
import { Button } from "../../ui/button";
import { Empty, Loading } from "../../ui/parts";
import { Edges } from "./edges";
import { spanAround, usePicture } from "./pictures";
import type { Found, Item } from "./queue";

const SHORTEST_S = 0.002;
const NO_LANES: never[] = [];

export const extentOf = ({ time_s, duration_s }: Found): Span => ({
  startS: time_s,
  stopS: time_s + duration_s,
});

export function useViewer(item: Item, upcoming: Item[]) {
  const [moved, setMoved] = useState<{ key: string; span: Span } | null>(null);
  // Dragging an edge must not move the picture under it.
  const around = useMemo(() => spanAround(item), [item.key]);
  const span = moved?.key === item.key ? moved.span : around;
  const show = (wanted: Span) =>
    setMoved({
      key: item.key,
      span: within(wanted, { startS: 0, stopS: item.detection.duration_s || 1 }, SHORTEST_S),
    });
  return { item, span, show, ...usePicture(item, span, upcoming) };
}

interface Props {
  viewer: ReturnType<typeof useViewer>;
  /** All the events under review, of which the neighbours are marked. */
  items: Item[];
  /** False where there is no event yet, and the item only says where to look. */
  isEvent: boolean;
  onEdges?(edges: Span): void;
  onMissed?(timeS: number): void;
}

export function Viewer({ viewer, items, isEvent, onEdges, onMissed }: Props) {
  const { item, span, show, picture, error } = viewer;
  const { detection, event } = item;
  const [range, setRange] = useState<number | null>(null);
  const channels = picture?.lanes.map(({ stream, name }, at) => ({
    stream,
    channel: name,
    name: picture.labels[at],
  }));
  useChannelNotes({ channels: channels ?? [], montages: [] });
  useOrigin(detection.started_at);
  const marks = items
    .filter((each) => each.detection.id === detection.id && touches(extentOf(each.event), span))
    .map((each) => ({
      ...extentOf(each.event),
      label: `${each.event.label}, ${each.event.verdict ?? "unreviewed"}`,
      kind: "detection",
    }));
  const source = useMemo(
    (): Source => ({
      version: 0,
      marks,
      strips: () => picture?.strips ?? [],
      gaps: () => picture?.gaps ?? [],
    }),
    [picture, JSON.stringify(marks)],
  );
  const caption = captionOf(detection.name, detection.simulated);
  const tools = (
    <>
      <span class="joined">
        <Button icon="minus" label="Zoom out" onClick={() => show(zoomed(span, 2))} />
        <Button icon="plus" label="Zoom in" onClick={() => show(zoomed(span, 0.5))} />
        <Button icon="fit" label="Fit the event" onClick={() => show(spanAround(item))} />
      </span>
      {onMissed && (
        <Button
          icon="flag"
          hint="M, or double-click"
          onClick={() => onMissed(span.startS + lengthOf(span) / 2)}
        >
          Add a missed one
        </Button>
      )}
    </>
  );
  const cover = error ? (
    <Empty title="The traces could not be loaded">
      <p>{error.message}</p>
      <Button onClick={viewer.retry}>Try again</Button>
    </Empty>
  ) : (
    !picture && <Loading />
  );
  return (
    <>
      <Scope
        source={source}
        lanes={picture?.lanes ?? NO_LANES}
        caption={caption}
        span={() => span}
        onSpan={show}
        range={range}
        onRange={setRange}
        onWidth={() => {}}
        onPick={onMissed}
        tools={tools}
        status={<span>Raw samples of {detection.stream}</span>}
        cover={cover}
        overlay={
          isEvent && (
            <Edges event={extentOf(event)} shown={span} durationS={detection.duration_s} onChange={onEdges} />
          )
        }
      />
      <section class="panels candidate-spectrogram" aria-label="Spectrogram">
        {picture?.spectra ? (
          <Spectrogram
            spectra={picture.spectra}
            channel={picture.labels[picture.lanes.findIndex(({ name }) => name === picture.channel)]!}
            unit={picture.unit}
            caption={caption}
            span={() => span}
          />
        ) : (
          picture && <Empty title="This span is too long or too short for a spectrogram" />
        )}
      </section>
    </>
  );
}
