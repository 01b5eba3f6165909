// An admin sees everybody's private things, which in a large lab are too many to ask for.
import { useState } from "preact/hooks";
import { useMe } from "../api/lab";

export const OTHERS = 24;

interface Owned {
  owner: string | null;
  shared?: boolean;
}

/** `others` goes into a list's query, and `isCut` tells whether its reply may have left some out. */
export function useOthers() {
  const [{ name }, [all, setAll]] = [useMe(), useState(false)];
  return {
    others: all ? null : OTHERS,
    isCut: (items: readonly Owned[] = []) =>
      !all && items.filter(({ owner, shared }) => owner && owner !== name && !shared).length >= OTHERS,
    showAll: () => setAll(true),
  };
}
