// The classifier's scores, which follow the verdicts, and how well it does.
import { useMemo } from "preact/hooks";
import { api } from "../../api/client";
import { useQuery } from "../../api/query";
import { Facts } from "../../ui/parts";
import type { Queue } from "./queue";

/** Each training starts a process in the lab, and may put the queue in another order. */
const VERDICTS_A_TRAINING = 10;

export function useLearning(queue: Queue) {
  const judged = queue.items.filter(({ event }) => event.reviewed_at).length;
  const found = queue.detections.map(({ done_s, state }) =>
    state === "complete" ? 0 : Math.floor(done_s / 3600),
  );
  const [id = "", ...also] = queue.detections.map((each) => each.id);
  const query = useQuery(
    () => api("get", "/detections/{id}/ranking", { id, also }),
    [Math.floor(judged / VERDICTS_A_TRAINING), found],
  );
  const scores = useMemo(() => new Map(query.data?.items.map((each) => [each.id, each.score])), [query.data]);
  return { query, scores };
}

export function Learning({ query }: Pick<ReturnType<typeof useLearning>, "query">) {
  const ranking = query.data;
  if (!ranking) return <p class="help">{query.error?.message ?? "Training…"}</p>;
  const { accepted, rejected, precision, recall, notice } = ranking;
  const percent = (share?: number | null) => (share == null ? "–" : `${Math.round(100 * share)}%`);
  return (
    <>
      {!notice && <Facts facts={{ Precision: percent(precision), Recall: percent(recall) }} />}
      <p class="help">
        {notice ?? `Cross-validated in ${ranking.folds} folds of ${ranking.held_out}.`} It has {accepted}{" "}
        accepted and {rejected} rejected to learn from.{" "}
        <button type="button" class="text-button" onClick={query.reload}>
          {query.loading ? "Training…" : "Train again"}
        </button>
      </p>
    </>
  );
}
