// The events under review. A change shows at once and is sent behind it, in order, and can be undone.
import { api, asProblem } from "../../api/client";
import type { Schemas } from "../../api/types";
import { Store } from "../../lib/store";
import type { Detection } from "./list";

export type Found = Schemas["DetectedEvent"];
export type Change = Partial<Pick<Found, "verdict" | "label" | "time_s" | "duration_s">>;

export interface Item {
  key: string;
  detection: Detection;
  event: Found;
}

/** What takes a change back. */
type Step = { key: string; before: Change } | { key: string; added: true } | { removed: Item };

export const MOST_EVENTS = 10_000;
const AT_ONCE = 6;
const RETRIES_MS = [500, 1000, 2000, 4000];

const itemOf = (detection: Detection, event: Found): Item => ({
  key: `${detection.id}/${event.id}`,
  detection,
  event,
});

async function load(id: string): Promise<{ detection: Detection; items: Item[]; left: number }> {
  const detection = await api("get", "/detections/{id}", { id });
  const all = Object.values(detection.counts).reduce((sum, count) => sum + count, 0);
  const verdict = all > MOST_EVENTS ? "unreviewed" : undefined;
  const { items } = await api("get", "/detections/{id}/events", { id, verdict, limit: MOST_EVENTS });
  return {
    detection,
    items: items.map((event) => itemOf(detection, event)),
    left: Math.max(0, all - items.length),
  };
}

async function patiently<T>(send: () => Promise<T>): Promise<T> {
  for (const waitMs of RETRIES_MS) {
    try {
      return await send();
    } catch (error) {
      if (!asProblem(error).passing) throw error;
      await new Promise((resolve) => setTimeout(resolve, waitMs));
    }
  }
  return send();
}

export class Queue {
  /** Rises with every change. */
  readonly version = new Store(0);
  private loaded = new Map<string, Awaited<ReturnType<typeof load>>>();
  private history: Step[] = [];
  private sending: Promise<unknown> = Promise.resolve();
  private changes = 0;
  /** Changes that the lab has yet to confirm, and those that it has not taken. */
  pending = 0;
  failures: { key: string; message: string }[] = [];
  items: Item[] = [];

  constructor(private readonly ids: string[]) {}

  get detections(): Detection[] {
    return this.ids.flatMap((id) => this.loaded.get(id)?.detection ?? []);
  }

  /** How many events are too many to list. */
  get left(): number {
    return [...this.loaded.values()].reduce((sum, each) => sum + each.left, 0);
  }

  get canUndo(): boolean {
    return this.history.length > 0;
  }

  /** What is fetched across a change may be older than the page, and is fetched again. */
  async reload(ids = this.ids): Promise<Queue> {
    for (let at = 0; at < ids.length; ) {
      await this.sending;
      const changes = this.changes;
      const fetched = await Promise.all(ids.slice(at, at + AT_ONCE).map((id) => patiently(() => load(id))));
      if (changes !== this.changes) continue;
      for (const each of fetched) this.loaded.set(each.detection.id, each);
      at += AT_ONCE;
    }
    this.show();
    return this;
  }

  change(item: Item, change: Change): void {
    const { verdict, label, time_s, duration_s } = item.event;
    this.history.push({ key: item.key, before: { verdict, label, time_s, duration_s } });
    this.apply(item, change);
  }

  async add(detection: Detection, event: Schemas["MissedEvent"]): Promise<string> {
    const key = await this.create(detection, event);
    this.history.push({ key, added: true });
    return key;
  }

  async remove(item: Item): Promise<void> {
    await this.destroy(item);
    this.history.push({ removed: item });
  }

  /** Gives the key of the event that it brought back as it was. */
  async undo(): Promise<string | undefined> {
    const step = this.history.pop();
    if (step && "removed" in step) {
      const { time_s, duration_s, channel, label } = step.removed.event;
      const key = await this.create(step.removed.detection, { time_s, duration_s, channel, label });
      for (const each of this.history) if ("key" in each && each.key === step.removed.key) each.key = key;
      return key;
    }
    const item = this.items.find(({ key }) => key === step?.key);
    if (!step || !item) return;
    if ("added" in step) return void (await this.destroy(item));
    this.apply(item, step.before);
    return item.key;
  }

  private apply(item: Item, change: Change): void {
    const [before, id] = [item.event, item.detection.id];
    const wanted = { ...before, ...change, reviewed_by: null, reviewed_at: null };
    const moved = wanted.time_s !== before.time_s || wanted.duration_s !== before.duration_s;
    item.event = wanted;
    this.failures = this.failures.filter(({ key }) => key !== item.key);
    const send = () => api("patch", "/detections/{id}/events/{event}", { id, event: before.id }, change);
    this.inTurn(() => patiently(send)).then(
      (stored) => {
        if (item.event === wanted) item.event = stored;
        this.show();
        // Moved edges may have joined it with its neighbours, or let them go.
        if (moved) this.reload([id]).catch(() => {});
      },
      (error) => {
        if (item.event === wanted) item.event = before;
        this.failures = [...this.failures, { key: item.key, message: asProblem(error).message }];
        this.show();
      },
    );
  }

  private async create(detection: Detection, event: Schemas["MissedEvent"]): Promise<string> {
    const added = await this.inTurn(() =>
      api("post", "/detections/{id}/events", { id: detection.id }, event),
    );
    await this.reload([detection.id]);
    return itemOf(detection, added).key;
  }

  private async destroy({ detection: { id }, event }: Item): Promise<void> {
    await this.inTurn(() => api("delete", "/detections/{id}/events/{event}", { id, event: event.id }));
    await this.reload([id]);
  }

  private inTurn<T>(send: () => Promise<T>): Promise<T> {
    this.pending++;
    this.changes++;
    this.show();
    const sent = this.sending.then(send).finally(() => {
      this.pending--;
      this.show();
    });
    this.sending = sent.catch(() => {});
    return sent;
  }

  private show(): void {
    this.items = this.ids.flatMap((id) => this.loaded.get(id)?.items ?? []);
    this.version.set(this.version.value + 1);
  }
}
