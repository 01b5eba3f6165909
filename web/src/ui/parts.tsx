// The small pieces that pages are laid out with.
import type { ComponentChildren } from "preact";
import { useId, useRef } from "preact/hooks";
import type { Query } from "../api/query";
import { type Cell, csvOf } from "../lib/csv";
import { useTitle } from "../lib/router";
import { fileName, save } from "../lib/save";
import { clamp, words } from "../lib/units";
import { Button } from "./button";
import { Icon } from "./icons";

interface Parent {
  children?: ComponentChildren;
}

export function Page(
  props: Parent & { title: string; lead?: ComponentChildren; actions?: ComponentChildren },
) {
  useTitle(props.title);
  return (
    <div class="page">
      <header class="page-head">
        <div>
          <h1>{props.title}</h1>
          {props.lead && <p class="muted">{props.lead}</p>}
        </div>
        <div class="row">{props.actions}</div>
      </header>
      {props.children}
    </div>
  );
}

export function Card(props: Parent & { title?: string; actions?: ComponentChildren; flush?: boolean }) {
  return (
    <section class="card">
      {props.title && (
        <header>
          <h2>{props.title}</h2>
          <div class="row">{props.actions}</div>
        </header>
      )}
      {props.flush ? props.children : <div class="card-body">{props.children}</div>}
    </section>
  );
}

export function Empty({ title, children }: Parent & { title: string }) {
  return (
    <div class="empty">
      <strong>{title}</strong>
      {children && <div>{children}</div>}
    </div>
  );
}

export function Loading({ children = "Loading…" }: Parent) {
  return (
    <div class="empty loading" role="status">
      {children}
    </div>
  );
}

/** A query's loading and error states. Through a passing fault the data stays, under a warning. */
export function Loaded<T>({ query, children }: { query: Query<T>; children(data: T): ComponentChildren }) {
  const { data, error } = query;
  if (error && (data === undefined || !error.passing)) {
    return (
      <div class="empty" role="alert">
        <Icon name="warning" />
        <div>{error.message}</div>
        <Button onClick={query.reload}>Try again</Button>
      </div>
    );
  }
  if (data === undefined) return <Loading />;
  // The shell has its own warning for a lab that does not answer at all.
  return (
    <>
      {error?.status ? <Banner tone="warn">{error.message} What you see may be out of date.</Banner> : null}
      {children(data)}
    </>
  );
}

export function Banner({ tone, children }: Parent & { tone: "info" | "warn" | "bad" }) {
  return (
    <div class={`banner ${tone}`} role={tone === "info" ? "status" : "alert"}>
      {tone !== "info" && <Icon name="warning" />}
      {children}
    </div>
  );
}

const TONES: Record<string, string> = {
  acquiring: "good",
  complete: "good",
  running: "busy",
  recording: "live",
  stalled: "warn",
  interrupted: "warn",
  offline: "bad",
  failed: "bad",
};

export function State({ state }: { state: string }) {
  return <span class={`state ${TONES[state] ?? ""}`}>{words(state)}</span>;
}

export function Origin({ simulated }: { simulated: boolean }) {
  return <span class={`tag ${simulated ? "simulated" : "real"}`}>{simulated ? "Simulated" : "Real"}</span>;
}

export function Meter({ label, share, warn }: { label: string; share: number; warn?: boolean }) {
  return <progress class={warn ? "warn" : ""} aria-label={label} value={clamp(share || 0, 0, 1)} />;
}

export function Facts({ facts }: { facts: Record<string, ComponentChildren> }) {
  const given = Object.entries(facts).filter(([, value]) => value != null && value !== false && value !== "");
  return (
    <dl class="facts">
      {given.map(([name, value]) => (
        <div key={name}>
          <dt>{name}</dt>
          <dd>{value}</dd>
        </div>
      ))}
    </dl>
  );
}

interface TableProps extends Parent {
  label: string;
  head: string[];
  list?: boolean;
  /** What its CSV file has, if that is not the text on the page. False where a file makes no sense. */
  csv?: { name: string; note?: string; rows(): Cell[][] } | false;
}

/**
 * A heading that starts with "#" is over numbers, and an empty one is over buttons.
 * On a narrow screen the rows of a `list` wrap, and each cell carries its heading.
 * For results, `DataTable` builds on this.
 */
export function Table({ label, head, list, csv, children }: TableProps) {
  const table = useRef<HTMLTableElement>(null);
  const onPage = () =>
    Array.from(table.current!.rows, ({ cells }) =>
      // biome-ignore lint/performance/useDomNodeTextContent: only rendered text keeps a cell's parts apart
      Array.from(cells, (cell) => cell.innerText.trim()).filter((_, at) => head[at]),
    );
  const { name, note, rows } = csv || { name: label, note: "", rows: onPage };
  const download = () => save(new Blob([csvOf(rows())], { type: "text/csv" }), fileName(name, "csv"));
  const headings = head.map((name, at) => [`--heading-${at + 1}`, JSON.stringify(name.replace(/^#/, ""))]);
  return (
    <section
      class={`table ${list ? "list" : ""}`}
      style={list && Object.fromEntries(headings)}
      aria-label={label}
      tabIndex={0}
    >
      <table ref={table}>
        <thead>
          <tr>
            {head.map((name) => (
              <th key={name} scope="col" class={name.startsWith("#") ? "number" : ""}>
                {name.replace(/^#/, "") || <span class="unseen">Actions</span>}
              </th>
            ))}
          </tr>
        </thead>
        <tbody>{children}</tbody>
      </table>
      {csv !== false && (
        <div class="table-foot">
          <span class="muted">{note}</span>
          <button type="button" class="text-button" onClick={download}>
            {csv ? "Download CSV" : "Download these rows as CSV"}
          </button>
        </div>
      )}
    </section>
  );
}

interface Paged {
  total: number;
  offset: number;
  limit: number;
}

/** A `total` that has reached `countTo` stands for that many or more. */
export function Pager({
  page,
  countTo,
  onChange,
}: {
  page: Paged;
  countTo?: number;
  onChange(offset: number): void;
}) {
  const { total, offset, limit } = page;
  if (total <= limit && !offset) return null;
  return (
    <div class="pager">
      <span class="muted">
        {Math.min(offset + 1, total)}–{Math.min(offset + limit, total)} of {total.toLocaleString("en")}
        {total === countTo && " or more"}
      </span>
      <Button
        icon="left"
        label="Previous page"
        disabled={!offset}
        onClick={() => onChange(Math.max(0, offset - limit))}
      />
      <Button
        icon="right"
        label="Next page"
        disabled={offset + limit >= total}
        onClick={() => onChange(offset + limit)}
      />
    </div>
  );
}

interface TabsProps extends Parent {
  label: string;
  names: string[];
  chosen: string;
  aside?: ComponentChildren;
  onChange(name: string): void;
}

export function Tabs({ label, names, chosen, aside, onChange, children }: TabsProps) {
  const id = useId();
  const step = (event: KeyboardEvent) => {
    const by = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (!by) return;
    const next = (names.indexOf(chosen) + by + names.length) % names.length;
    onChange(names[next]!);
    document.getElementById(`${id}-${next}`)?.focus();
  };
  return (
    <div class="tabs">
      <div class="tabs-head">
        <div role="tablist" aria-label={label} onKeyDown={step}>
          {names.map((name, index) => (
            <button
              key={name}
              type="button"
              role="tab"
              id={`${id}-${index}`}
              aria-selected={name === chosen}
              tabIndex={name === chosen ? 0 : -1}
              onClick={() => onChange(name)}
            >
              {name}
            </button>
          ))}
        </div>
        {aside}
      </div>
      {children && (
        <div
          class="tab-panel"
          role="tabpanel"
          tabIndex={0}
          aria-labelledby={`${id}-${names.indexOf(chosen)}`}
        >
          {children}
        </div>
      )}
    </div>
  );
}

/** The heading of the pages that a stranger sees. */
export function Brand() {
  return (
    <p class="brand">
      <img src="/static/icon.svg" alt="" width="28" height="28" />
      implantlab
    </p>
  );
}
