// The filters of a display. The lab applies them, and never to what it records.

export interface Filters {
  highpassHz: number | null;
  lowpassHz: number | null;
  notchHz: number | null;
  average: boolean;
}

export const NO_FILTERS: Filters = { highpassHz: null, lowpassHz: null, notchHz: null, average: false };
export const filtering = (filters: Filters): boolean => Object.values(filters).some(Boolean);

/** As the lab's routes and socket take them. */
export const optionsOf = (filters: Filters) => ({
  highpass_hz: filters.highpassHz,
  lowpass_hz: filters.lowpassHz,
  notch_hz: filters.notchHz,
  reference: filters.average ? "average" : null,
});
