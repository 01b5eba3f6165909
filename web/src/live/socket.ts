import { online, PREFIX, search } from "../api/client";
import { type Clipped, decode, type Message, type Rows, type Segment, type Spikes } from "./frames";

export interface Wanted {
  streams?: string;
  channels?: string[];
  row_s?: number;
  history_s?: number;
  filtered?: string;
  highpass_hz?: number | null;
  lowpass_hz?: number | null;
  notch_hz?: number | null;
  reference?: string | null;
  spikes?: string;
  threshold?: number;
}

export interface Listener {
  /** Null before the rig's first start. Another name than before means another clock. */
  acquisition(name: string | null): void;
  rows?(segment: Segment, rows: Rows): void;
  /** Comes before the filtered rows that it is about. */
  clipped?(stream: string, spans: Clipped[]): void;
  spikes?(segment: Segment, spikes: Spikes): void;
  gap?(segment: Segment, start: number, length: number, cause: string): void;
  event?(event: Extract<Message, { type: "event" }>): void;
  /** The rig's state, holder or settings may have changed. */
  news?(): void;
  connected?(connected: boolean): void;
}

/** The lab sends a heartbeat every 2 s. */
const SILENCE_MS = 6000;
const RETRY_MS = [250, 500, 1000, 2000, 4000];

/** A rig's stream. It reconnects by itself, and resumes where it was. */
export class RigSocket {
  private socket: WebSocket | null = null;
  private segments = new Map<number, Segment>();
  private acquisition: string | null = null;
  private after = 0;
  private failures = 0;
  private heardAt = 0;
  private retry: ReturnType<typeof setTimeout> | undefined;
  private watchdog = setInterval(
    () => this.socket && performance.now() - this.heardAt > SILENCE_MS && this.drop(),
    1000,
  );
  private unsubscribe = online.subscribe(() => online.value && !this.socket && this.open());

  constructor(
    private rig: string,
    private wanted: Wanted,
    private listener: Listener,
  ) {
    this.open();
  }

  close(): void {
    clearInterval(this.watchdog);
    this.unsubscribe();
    this.hangUp();
  }

  private hangUp(): void {
    clearTimeout(this.retry);
    const socket = this.socket;
    this.socket = null;
    if (!socket) return;
    socket.onmessage = socket.onclose = null;
    // Closing one that is still connecting is reported as an error.
    if (socket.readyState === WebSocket.CONNECTING) socket.onopen = () => socket.close();
    else socket.close();
  }

  private open(): void {
    this.hangUp();
    const resume = this.after ? { acquisition: this.acquisition, after: this.after } : {};
    const path = `${PREFIX}/rigs/${encodeURIComponent(this.rig)}/stream?${search({ ...this.wanted, ...resume })}`;
    this.socket = new WebSocket(location.origin.replace(/^http/, "ws") + path);
    this.socket.binaryType = "arraybuffer";
    this.socket.onclose = () => this.drop();
    this.socket.onmessage = ({ data }) => this.receive(data);
    this.heardAt = performance.now();
  }

  private drop(): void {
    this.hangUp();
    this.listener.connected?.(false);
    this.retry = setTimeout(() => this.open(), RETRY_MS[Math.min(this.failures++, RETRY_MS.length - 1)]);
  }

  private receive(data: string | ArrayBuffer): void {
    this.heardAt = performance.now();
    if (typeof data === "string") {
      this.failures = 0;
      this.hear(JSON.parse(data));
      this.listener.connected?.(true);
      return;
    }
    const { number, message, rows } = decode(data);
    this.after = Math.max(this.after, number);
    const segment = rows && this.segments.get(rows.segment);
    if (segment) this.listener.rows?.(segment, rows);
    else if (message) this.hear(message);
  }

  private hear(message: Message): void {
    switch (message.type) {
      case "description":
        if (message.acquisition !== this.acquisition) {
          [this.acquisition, this.after] = [message.acquisition, 0];
          this.segments.clear();
        }
        for (const segment of message.segments) this.segments.set(segment.number, segment);
        this.listener.acquisition(message.acquisition);
        this.listener.news?.();
        break;
      case "segment":
        this.segments.set(message.number, message);
        break;
      case "gap": {
        const segment = this.segments.get(message.segment);
        if (segment) this.listener.gap?.(segment, message.start, message.length, message.cause);
        break;
      }
      case "spikes": {
        const segment = this.segments.get(message.segment);
        if (segment) this.listener.spikes?.(segment, message);
        break;
      }
      case "clipped":
        this.listener.clipped?.(message.stream, message.spans);
        break;
      case "event":
        this.listener.event?.(message);
        break;
      case "state":
      case "changed":
        this.listener.news?.();
    }
  }
}
