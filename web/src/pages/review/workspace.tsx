// The review of one detection's candidates, or of several detections' in one queue.
import { useEffect, useMemo, useRef, useState } from "preact/hooks";
import { url } from "../../api/client";
import { useQuery } from "../../api/query";
import { useKeys } from "../../lib/keys";
import { link, useTitle } from "../../lib/router";
import { useRemembered, useStore } from "../../lib/store";
import { dateTime, duration } from "../../lib/time";
import { clamp, words } from "../../lib/units";
import { lengthOf, type Span } from "../../plot/data";
import { daytime, position } from "../../plot/timing";
import { Button } from "../../ui/button";
import { closeDialog, openDialog } from "../../ui/dialog";
import { Choice, Field, Form } from "../../ui/form";
import { complain } from "../../ui/notices";
import { Banner, Loaded, Meter, Origin, State } from "../../ui/parts";
import { Learning, useLearning } from "./learning";
import { Doubts, isUnderWay } from "./list";
import { AHEAD } from "./pictures";
import { type Change, type Found, type Item, Queue } from "./queue";
import { useViewer, Viewer } from "./viewer";

const ARTIFACT = "artifact";
const FOLLOW_MS = 5000;
const LISTED = 40;
const ORDERS = { time: "In time order", likeliest: "Likeliest first", doubtful: "Most doubtful first" };

const waits = ({ event }: Item) => !event.verdict && event.label !== ARTIFACT;

function inOrder(items: Item[], order: string, scores: Map<string, number>): Item[] {
  const rank = ({ event }: Item) => {
    const score = scores.get(event.id);
    return score === undefined ? -1 : order === "likeliest" ? 1 - score : Math.abs(score - 0.5);
  };
  return order === "time" ? items : items.toSorted((one, other) => rank(one) - rank(other));
}

/** Where a detection has no event, its start is shown, so that a missed one can be added. */
function placeholder({ detections: [detection] }: Queue): Item {
  const event = {
    id: "",
    time_s: 0,
    duration_s: 0,
    channel: detection!.channels[0],
    label: "",
    verdict: null,
  };
  return { key: "", detection: detection!, event: event as Found };
}

/** A list that was set with the pointer lets go of the focus, or it would take the next verdict's key. */
function useKeysAfterLists() {
  const element = useRef<HTMLDivElement>(null);
  useEffect(() => {
    let pointed = false;
    const on = (kind: string, act: (event: Event) => unknown) => element.current!.addEventListener(kind, act);
    on("pointerdown", () => (pointed = true));
    on("keydown", () => (pointed = false));
    on("change", ({ target }) => pointed && target instanceof HTMLSelectElement && target.blur());
  }, []);
  return element;
}

/** A button's key, which is no part of its name. */
const Key = ({ name }: { name: string }) => <span class="key" data-key={name} aria-hidden="true" />;

function Listing(props: {
  items: Item[];
  at: number;
  scores: Map<string, number>;
  onPick(item: Item): void;
}) {
  const { items, at, scores, onPick } = props;
  const first = clamp(at - 3, 0, Math.max(0, items.length - 4));
  return (
    <ol class="candidates" aria-label="Candidates">
      {items.slice(first, first + LISTED).map((item, place) => {
        const { event, key } = item;
        const score = waits(item) ? scores.get(event.id) : undefined;
        return (
          <li key={key}>
            <button
              type="button"
              aria-current={first + place === at || undefined}
              onClick={() => onPick(item)}
            >
              <span>
                {item.detection === items[at]?.detection ? position(event.time_s) : item.detection.name}
              </span>
              <span class="muted">{event.label}</span>
              <span class={event.verdict ?? "muted"}>
                {event.verdict
                  ? words(event.verdict)
                  : score === undefined
                    ? "–"
                    : `${Math.round(100 * score)}%`}
              </span>
            </button>
          </li>
        );
      })}
    </ol>
  );
}

function Judging(props: {
  item: Item;
  labels: string[];
  ready: boolean;
  judge(change: Change): void;
  remove(): unknown;
}) {
  const { item, labels, ready, judge } = props;
  const { event } = item;
  const relabel = () =>
    openDialog(
      "Another label",
      <Form
        submit="Label and accept"
        onSubmit={({ text }) => {
          judge({ verdict: "accepted", label: text("label").trim() });
          closeDialog();
        }}
      >
        <Field
          label="Label"
          name="label"
          maxLength={200}
          required
          help="It then has a number key of its own."
        />
      </Form>,
    );
  useKeys({
    a: ready && (() => judge({ verdict: "accepted" })),
    r: ready && (() => judge({ verdict: "rejected" })),
    l: ready && relabel,
    ...Object.fromEntries(
      labels.map((label, at) => [at + 1, ready && (() => judge({ verdict: "accepted", label }))]),
    ),
  });
  const verdict = (wanted: Found["verdict"], key: string, text: string) => (
    <Button pressed={event.verdict === wanted} disabled={!ready} onClick={() => judge({ verdict: wanted })}>
      <Key name={key} />
      {text}
    </Button>
  );
  return (
    <>
      <div class="row verdicts">
        {verdict("accepted", "A", "Accept")}
        {verdict("rejected", "R", "Reject")}
      </div>
      <div class="row tight labels">
        {labels.map((label, at) => (
          <Button
            key={label}
            label={`Accept as ${label}`}
            disabled={!ready}
            onClick={() => judge({ verdict: "accepted", label })}
          >
            <Key name={String(at + 1)} />
            <span>{label}</span>
          </Button>
        ))}
        <Button label="Other label" disabled={!ready} onClick={relabel}>
          <Key name="L" />
          Other
        </Button>
        {event.added && (
          <Button icon="bin" label="Delete this added event" disabled={!ready} onClick={props.remove} />
        )}
      </div>
    </>
  );
}

function Standing({ item: { event } }: { item: Item }) {
  const who = event.reviewed_at && ` by ${event.reviewed_by}, ${dateTime(event.reviewed_at)}`;
  const origin = event.added ? "It was added by hand." : !event.detected && "This detection did not find it.";
  return (
    <div role="status" aria-label="Candidate">
      <h2>
        {words(event.label)} at {position(event.time_s, event.duration_s ? 1 : 3)}
        {event.duration_s > 0 && `, for ${duration(event.duration_s)}`}
      </h2>
      <p class="help">
        {event.verdict ? `${words(event.verdict)}${who ?? ""}.` : "Unreviewed."} {origin}
      </p>
    </div>
  );
}

function Head({ queue, item }: { queue: Queue; item: Item }) {
  const { detection } = item;
  const waiting = queue.items.filter(waits).length;
  useTitle(`Review of ${detection.kind}`);
  return (
    <header class="workspace-head">
      <h1>
        {words(detection.kind)} in{" "}
        {detection.session ? (
          <a href={link(["sessions", detection.session])}>{detection.name}</a>
        ) : (
          detection.name
        )}
      </h1>
      {detection.simulated && <Origin simulated />}
      {detection.state !== "complete" && <State state={detection.state} />}
      <p class="standing muted">
        {waiting
          ? `${waiting.toLocaleString("en")} to review`
          : queue.items.length
            ? "All reviewed"
            : "No candidates"}
        {isUnderWay(detection) && `, up to ${position(detection.done_s)} so far`}
        {queue.left > 0 && `, and ${queue.left.toLocaleString("en")} that are not listed until you reload`}
        {" · "}
        {queue.pending ? "Saving…" : queue.failures.length ? "Not all saved" : "Saved"}
      </p>
      <div class="row">
        <a class="button" href={url("/detections/{id}/events.csv", { id: detection.id })} download>
          Download CSV
        </a>
        <a class="button" href={link(["review"], { tab: "Results", kind: detection.kind })}>
          Results
        </a>
      </div>
    </header>
  );
}

function Workspace({ queue }: { queue: Queue }) {
  useStore(queue.version);
  useStore(daytime);
  const [{ order }, choose] = useRemembered("review", { order: "time" });
  const { query: ranking, scores } = useLearning(queue);
  const items = useMemo(() => inOrder(queue.items, order, scores), [queue.items, order, scores]);
  const [key, setKey] = useState(() => (items.find(waits) ?? items[0])?.key);
  const found = items.findIndex((each) => each.key === key);
  const at = found >= 0 ? found : Math.max(0, items.findIndex(waits));
  const item = items[at] ?? placeholder(queue);
  const { detection, event } = item;
  // What is on the screen must stay there when the order changes under it.
  useEffect(() => setKey(item.key), [item.key]);
  const others =
    order === "time"
      ? [...items.slice(at + 1), ...items.slice(0, at)]
      : items.filter((each) => each !== item);
  const next = others.filter(waits).slice(0, AHEAD);
  const viewer = useViewer(item, [
    ...new Set([...next, ...items.slice(at + 1, at + 3), ...items.slice(Math.max(0, at - 1), at)]),
  ]);

  const own = detection.kind.replace(/s$/, "");
  const [used, setUsed] = useState(() => [...new Set(queue.items.map((each) => each.event.label))].sort());
  const labels = [...new Set([own, ARTIFACT, ...used])].slice(0, 9);
  const judge = (change: Change) => {
    // A second look at a reviewed one goes on to its neighbour.
    const following = waits(item) ? next[0] : items[at + 1];
    queue.change(item, change);
    if (change.label) setUsed([...used, change.label]);
    if (following) setKey(following.key);
  };
  const step = (by: number) => setKey(items[clamp(at + by, 0, items.length - 1)]?.key);
  const reorder = (order: string) => {
    choose({ order });
    setKey(inOrder(queue.items, order, scores).find(waits)?.key ?? key);
  };
  const undo = async () => setKey((await queue.undo()) ?? key);
  const addMissed = (timeS: number) => {
    const lastsS = detection.kind === "seizures" ? lengthOf(viewer.span) / 5 : 0;
    const time_s = clamp(timeS - lastsS / 2, 0, detection.duration_s - lastsS);
    queue
      .add(detection, { time_s, duration_s: lastsS, channel: viewer.picture?.channel })
      .then(setKey, complain);
  };
  const moveEdges = (edges: Span) =>
    queue.change(item, { time_s: edges.startS, duration_s: lengthOf(edges) });
  const may = detection.may_review;
  useKeys({
    j: () => step(1),
    k: () => step(-1),
    u: () => undo().catch(complain),
    m: may && (() => addMissed(viewer.span.startS + lengthOf(viewer.span) / 2)),
  });

  const element = useKeysAfterLists();
  const [failure] = queue.failures;
  return (
    <div class="workspace" ref={element}>
      <Head queue={queue} item={item} />
      <Viewer
        viewer={viewer}
        items={queue.items}
        isEvent={!!event.id}
        onEdges={may ? moveEdges : undefined}
        onMissed={may ? addMissed : undefined}
      />
      <div class="side">
        <section class="recorder" aria-label="Verdict">
          {failure && (
            <Banner tone="bad">
              <p>
                {queue.failures.length} not saved. {failure.message}
              </p>
              <Button onClick={() => setKey(failure.key)}>Show</Button>
            </Banner>
          )}
          {event.id && <Standing item={item} />}
          {event.id && may && (
            // No verdict is taken on traces that are not on the screen.
            <Judging
              item={item}
              labels={labels}
              ready={!!viewer.picture}
              judge={judge}
              remove={() => queue.remove(item)}
            />
          )}
          {!may && (
            <p class="help">Only {detection.owner} and the reviewers whom they name can give verdicts.</p>
          )}
          <div class="row nowrap">
            <span class="joined">
              <Button icon="up" label="Previous candidate" hint="K" disabled={!at} onClick={() => step(-1)} />
              <Button
                icon="down"
                label="Next candidate"
                hint="J"
                disabled={at + 1 >= items.length}
                onClick={() => step(1)}
              />
            </span>
            <span class="muted">
              {Math.min(at + 1, items.length)} of {items.length.toLocaleString("en")}
            </span>
            <span class="spacer" />
            <Button disabled={!queue.canUndo} onClick={undo}>
              <Key name="U" />
              Undo
            </Button>
          </div>
          <Meter label="Reviewed so far" share={1 - items.filter(waits).length / items.length} />
        </section>
        <section class="controls details" aria-label="Queue">
          <Doubts detection={detection} />
          <header class="side-head">
            <h2>Ranking</h2>
            <Choice bare label="Order" value={order} options={Object.entries(ORDERS)} onChange={reorder} />
          </header>
          <Learning query={ranking} />
          <Listing items={items} at={at} scores={scores} onPick={(each) => setKey(each.key)} />
        </section>
      </div>
    </div>
  );
}

/** `ids` are between commas. */
export function ReviewWorkspace({ ids }: { ids: string }) {
  const queue = useMemo(() => new Queue([...new Set(ids.split(","))]), []);
  const query = useQuery(() => queue.reload(), []);
  useQuery(() => queue.reload(queue.detections.filter(isUnderWay).map(({ id }) => id)), [], FOLLOW_MS);
  useEffect(() => {
    const hold = (leaving: Event) => (queue.pending || queue.failures.length) && leaving.preventDefault();
    addEventListener("beforeunload", hold);
    return () => removeEventListener("beforeunload", hold);
  }, []);
  return <Loaded query={query}>{() => <Workspace queue={queue} />}</Loaded>;
}
