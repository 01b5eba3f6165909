// What the pages of courses share.
import type { Schemas } from "../../api/types";
import { dateTimeText } from "../bookings/days";

export type Course = Schemas["Course"];
export type Exercise = Schemas["Exercise"];
export type Question = Schemas["Question"];
export type Work = Schemas["Work"];

/** Between the lab's times and a `datetime-local` field, which is in this computer's zone. */
export const toField = (moment: string | number | null): string =>
  moment === null ? "" : dateTimeText(new Date(moment));
export const fromField = (text: string): string | null => (text ? new Date(text).toISOString() : null);

export function toleranceOf({ tolerance, tolerance_percent, unit }: Question): string {
  if (tolerance_percent) return `within ${tolerance_percent}%`;
  return tolerance ? `within ${tolerance} ${unit}`.trim() : "exactly";
}

export function MarkText({ mark, maximum }: { mark: Schemas["Mark"] | null | undefined; maximum: number }) {
  if (!mark) return <span class="muted">Not begun</span>;
  if (mark.score === null) return <span>Begun</span>;
  return (
    <>
      <span class="strong">
        {mark.score} of {maximum}
      </span>{" "}
      {mark.pending && <span class="flag warn">To be marked</span>}{" "}
      {mark.late && <span class="flag">Late</span>}
    </>
  );
}
