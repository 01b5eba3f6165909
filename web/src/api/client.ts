import { plainly } from "../lib/names";
import { Store } from "../lib/store";
import type { paths } from "./schema";
import type { Account } from "./types";

export const PREFIX = "/api/v1";
/** The lab words the times in its messages for this zone. */
const ZONE = Intl.DateTimeFormat().resolvedOptions().timeZone ?? "";

type Method = "get" | "post" | "put" | "patch" | "delete";
type Short<Path> = Path extends `${typeof PREFIX}${infer Rest}` ? Rest : never;
export type Path = Short<keyof paths>;
type Operation<M extends Method, P extends Path> = NonNullable<paths[`${typeof PREFIX}${P}`][M]>;
type Given<T> = [NonNullable<T>] extends [never] ? unknown : NonNullable<T>;
type Json<T> = T extends { content: { "application/json": infer Content } } ? Content : undefined;
type Arguments<O> = O extends { parameters: { path?: infer InPath; query?: infer InQuery } }
  ? Given<InPath> & Given<InQuery>
  : never;
type Body<O> = O extends { requestBody?: infer Request } ? Json<NonNullable<Request>> : never;
type Reply<O> = O extends { responses: infer All } ? Json<All[keyof All & (200 | 201 | 202 | 204)]> : never;

/** A problem document. Status 0 means that the lab did not answer. */
export class Problem extends Error {
  constructor(
    message: string,
    readonly status = 0,
    readonly extra: {
      /** The message with the API's own names in it. */
      detail?: string;
      field?: string | null;
      missing?: string[];
      line?: number | null;
      over_quota?: boolean;
    } = {},
  ) {
    super(message);
  }

  /** Whether the same request may well succeed in a moment, as after a restart or a fail-over. */
  get passing(): boolean {
    return [0, 429, 503].includes(this.status);
  }
}

export const asProblem = (error: unknown): Problem =>
  error instanceof Problem ? error : new Problem(error instanceof Error ? error.message : String(error), 400);

/** Undefined until the lab has said who is signed in. */
export const account = new Store<Account | null | undefined>(undefined);
export const online = new Store(true);

/** The `{names}` in the path come from `values`, and the other values make the query. */
export function url(path: Path, values: unknown = {}): string {
  const rest = { ...(values as Record<string, unknown>) };
  const filled = path.replace(/\{(\w+)\}/g, (_, name: string) => {
    const value = String(rest[name]);
    delete rest[name];
    return encodeURIComponent(value);
  });
  const query = search(rest);
  return `${PREFIX}${filled}${query && `?${query}`}`;
}

export function search(values: Record<string, unknown>): string {
  const pairs = Object.entries(values).flatMap(([key, value]) =>
    [value].flat().flatMap((each) => (each == null || each === "" ? [] : [[key, String(each)]])),
  );
  return new URLSearchParams(pairs).toString();
}

function silence(): Problem {
  online.set(false);
  return new Problem("The lab does not answer. Check the network, and that the server is running.");
}

function interpret(status: number, text: string, address: string): unknown {
  let content: Problem["extra"] | undefined;
  try {
    content = JSON.parse(text);
  } catch {}
  // A proxy answers in the lab's place when the lab is down.
  if (status >= 502 && !content?.detail) throw silence();
  online.set(true);
  if (status < 300) return content;
  if (status === 401 && !/\/(auth\/|me\/password)/.test(address)) account.set(null);
  const detail = content?.detail ?? `The request was refused with status ${status}.`;
  // A fault in a protocol is told in the protocol's own words.
  const typed = !!content && ("line" in content || "step" in content);
  throw new Problem(typed ? detail : plainly(detail, {}, content?.field), status, content);
}

const BINARY = "application/octet-stream";

export async function request(address: string, options: RequestInit = {}): Promise<unknown> {
  let answer: [number, string | ArrayBuffer];
  try {
    const response = await fetch(address, { ...options, headers: { ...options.headers, "Time-Zone": ZONE } });
    const binary = response.ok && response.headers.get("Content-Type") === BINARY;
    answer = [response.status, await (binary ? response.arrayBuffer() : response.text())];
  } catch {
    throw options.signal?.aborted ? new Problem("The request was cancelled.", 499) : silence();
  }
  const [status, content] = answer;
  if (typeof content === "string") return interpret(status, content, address);
  online.set(true);
  return content;
}

/** The binary form of a route that has one. */
export const bytes = <P extends Path>(path: P, values: Arguments<Operation<"get", P>>) =>
  request(url(path, values), { headers: { Accept: BINARY } }) as Promise<ArrayBuffer>;

/** A `signal` among the `values` is not sent: aborting it hangs up, and the lab then cancels the job. */
export function api<M extends Method, P extends Path>(
  method: M,
  path: P,
  values?: Arguments<Operation<M, P>>,
  body?: Body<Operation<M, P>>,
): Promise<Reply<Operation<M, P>>> {
  const content = body !== undefined && {
    body: JSON.stringify(body),
    headers: { "Content-Type": "application/json" },
  };
  const { signal, ...sent } = (values ?? {}) as { signal?: AbortSignal };
  return request(url(path, sent), { method: method.toUpperCase(), signal, ...content }) as Promise<never>;
}

/** `fetch` cannot tell how much of a body it has sent. */
export function upload(form: FormData, progress: (share: number) => void, signal: AbortSignal) {
  const sending = new XMLHttpRequest();
  return new Promise<void>((resolve, reject) => {
    sending.open("POST", url("/files"));
    sending.upload.onprogress = (event) => progress(event.loaded / event.total);
    sending.onload = () => resolve();
    sending.onerror = () =>
      reject(new Problem("The upload was cut off. Check the network and send it again."));
    sending.onabort = () => reject(new Problem("The upload was cancelled."));
    signal.addEventListener("abort", () => sending.abort());
    sending.send(form);
  }).then(
    () => interpret(sending.status, sending.responseText, "/files") as Reply<Operation<"post", "/files">>,
  );
}
