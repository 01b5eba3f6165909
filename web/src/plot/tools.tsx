// The toolbar's choice of channels and of display filters.

import { useKeys } from "../lib/keys";
import { quantity, words } from "../lib/units";
import { Button } from "../ui/button";
import { Popover } from "../ui/dialog";
import { Check, Choice, type Options } from "../ui/form";
import { type Filters, filtering, NO_FILTERS } from "./filters";
import { PAGE, type Picks, pagesOf, picked, type Shape, writePositions } from "./lanes";
import { shownName } from "./names";

const MOST_BOXES = 64;

interface ChannelsProps {
  streams: readonly Shape[];
  picks: Picks;
  onChange(picks: Picks): void;
}

export function ChannelBoxes({ streams, picks, onChange }: ChannelsProps) {
  return streams.map((stream) => {
    const chosen = picked(stream, picks);
    const write = (text: string) => onChange({ ...picks, [stream.name]: text });
    const set = (positions: number[]) => write(writePositions(positions.sort((a, b) => a - b)));
    const count = stream.channels.length;
    return (
      <fieldset key={stream.name} class="channel-boxes">
        <legend>{words(stream.name)}</legend>
        {count > 1 && (
          <div class="row">
            <Button label={`All of ${stream.name}`} onClick={() => write(`0-${count - 1}`)}>
              All
            </Button>
            <Button label={`None of ${stream.name}`} onClick={() => write("")}>
              None
            </Button>
            {count > 16 && (
              <input
                aria-label={`Positions in ${stream.name}, from 0 to ${count - 1}`}
                placeholder="0-15, 40"
                key={writePositions(chosen)}
                defaultValue={writePositions(chosen)}
                onChange={(event) => write(event.currentTarget.value)}
              />
            )}
          </div>
        )}
        {count <= MOST_BOXES && (
          <div class={`boxes ${stream.channels.some(({ name }) => name.length > 6) ? "long" : ""}`}>
            {stream.channels.map(({ name }, at) => (
              <Check
                key={name}
                checked={chosen.includes(at)}
                onChange={(on) => set(on ? [...chosen, at] : chosen.filter((each) => each !== at))}
              >
                {shownName(stream.name, name)}
              </Check>
            ))}
          </div>
        )}
      </fieldset>
    );
  });
}

export function ChannelTool(props: ChannelsProps & { page: number; onPage(page: number): void }) {
  const { streams, picks, onPage } = props;
  const pages = pagesOf(streams, picks);
  const page = Math.min(props.page, pages - 1);
  useKeys({ "[": page > 0 && (() => onPage(page - 1)), "]": page < pages - 1 && (() => onPage(page + 1)) });
  const names = streams[0] ? picked(streams[0], picks).map((at) => streams[0]!.channels[at]!.name) : [];
  const options: Options = Array.from({ length: pages }, (_, at) => {
    const shown = names.slice(at * PAGE, (at + 1) * PAGE);
    return [at, `${shown[0]} – ${shown.at(-1)}`];
  });
  return (
    <>
      {streams.length > 0 && (
        <Popover label="Channels" marked={names.length < streams[0]!.channels.length}>
          <ChannelBoxes {...props} />
        </Popover>
      )}
      {pages > 1 && (
        <span class="joined">
          <Button icon="left" label="Previous channels" disabled={!page} onClick={() => onPage(page - 1)} />
          <Choice
            bare
            label="Channels shown"
            value={page}
            options={options}
            onChange={(at) => onPage(Number(at))}
          />
          <Button
            icon="right"
            label="Next channels"
            disabled={page === pages - 1}
            onClick={() => onPage(page + 1)}
          />
        </span>
      )}
    </>
  );
}

export function FilterTool(props: { filters: Filters; rateHz: number; onChange(filters: Filters): void }) {
  const { filters, rateHz, onChange } = props;
  const corner = (label: string, key: "highpassHz" | "lowpassHz" | "notchHz", choices: number[]) => (
    <Choice
      label={label}
      value={filters[key] ?? ""}
      options={[
        ["", "Off"],
        ...choices
          .filter((hz) => hz < 0.45 * rateHz || hz === filters[key])
          .map((hz) => [hz, quantity(hz, "Hz")] as const),
      ]}
      onChange={(value) => onChange({ ...filters, [key]: Number(value) || null })}
    />
  );
  return (
    <Popover label="Filters" marked={filtering(filters)}>
      <div class="filter-list">
        {corner(
          "High-pass",
          "highpassHz",
          [0.1, 0.5, 1, 4, 8, 30, 100, 300, 500].filter((hz) => hz < (filters.lowpassHz ?? Infinity)),
        )}
        {corner(
          "Low-pass",
          "lowpassHz",
          [4, 13, 30, 70, 100, 300, 1000, 3000, 6000].filter((hz) => hz > (filters.highpassHz ?? 0)),
        )}
        {corner("Notch", "notchHz", [50, 60])}
        <Check checked={filters.average} onChange={(average) => onChange({ ...filters, average })}>
          Subtract the channels' average
        </Check>
        <p class="help">For this display only. Recordings and exports keep the raw samples.</p>
        <Button disabled={!filtering(filters)} onClick={() => onChange(NO_FILTERS)}>
          Show raw samples
        </Button>
      </div>
    </Popover>
  );
}

export function describeFilters(
  { highpassHz, lowpassHz, notchHz, average }: Filters,
  zeroPhase = false,
): string {
  const parts = [
    highpassHz && `high-pass ${quantity(highpassHz, "Hz")}`,
    lowpassHz && `low-pass ${quantity(lowpassHz, "Hz")}`,
    notchHz && `notch ${notchHz} Hz`,
    zeroPhase && (highpassHz || lowpassHz || notchHz) && "zero phase",
    average && "average reference",
  ].filter(Boolean);
  return parts.length ? `Filtered: ${parts.join(", ")}` : "";
}
