// The list of rigs. An admin sees everybody's private ones, which in a large lab are too many to ask for.
import { useState } from "preact/hooks";
import { api } from "../api/client";
import { useMe } from "../api/lab";
import { useQuery } from "../api/query";
import { Button } from "../ui/button";

const OTHERS = 24;

/** `showAll` is a button, while some of other people's private rigs may be left out. */
export function useRigs({ everyMs = 0, students = false } = {}) {
  const [{ name }, [all, setAll]] = [useMe(), useState(false)];
  const query = useQuery(
    () => api("get", "/rigs", { students, others: all ? null : OTHERS }),
    [all],
    everyMs,
  );
  const others = query.data?.filter(({ owner }) => owner && owner !== name) ?? [];
  const showAll = !all && others.length >= OTHERS && (
    <div class="row">
      <span class="muted">
        Of other people's private rigs, {OTHERS} are listed: the held, then the newest.
      </span>
      <Button onClick={() => setAll(true)}>Show all</Button>
    </div>
  );
  return { query, rigs: query.data ?? [], showAll };
}
