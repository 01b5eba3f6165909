// The list of rigs.
import { api } from "../api/client";
import { useQuery } from "../api/query";
import { Button } from "../ui/button";
import { OTHERS, useOthers } from "./others";

/** `showAll` is a button, while some of other people's private rigs may be left out. */
export function useRigs({ everyMs = 0, students = false } = {}) {
  const { others, isCut, showAll: all } = useOthers();
  const query = useQuery(() => api("get", "/rigs", { students, others }), [others], everyMs);
  const showAll = isCut(query.data) && (
    <div class="row">
      <span class="muted">
        Of other people's private rigs, {OTHERS} are listed: the held, then the newest.
      </span>
      <Button onClick={all}>Show all</Button>
    </div>
  );
  return { query, rigs: query.data ?? [], showAll };
}
