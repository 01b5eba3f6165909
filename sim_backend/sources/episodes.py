"""Things that happen at random, at a rate that is a setting."""

from functools import lru_cache, partial
from typing import NamedTuple

from implantlab.signals import Event
from sim_backend.seeds import generator

MAX_PER_MIN = 60
_SLOT_S = 10.0


class Episode(NamedTuple):
    """`size` is against the usual one. `key` seeds whatever else the episode needs."""

    start_s: float
    duration_s: float
    size: float
    key: int


def _candidates(seed: int, label: str, slot: int) -> list[list[float]]:
    """Those of the highest rate. A lower rate keeps some of them, so a change of rate moves none."""
    rng = generator(seed, label, slot)
    rows: list[list[float]] = rng.random((rng.poisson(MAX_PER_MIN * _SLOT_S / 60), 4)).tolist()
    return sorted(rows)


class Episodes:
    """A Poisson process, of which any span can be had directly."""

    def __init__(self, seed: int, label: str, lasts_s: tuple[float, float]) -> None:
        self._label, self._lasts_s = label, lasts_s
        self._candidates = lru_cache(maxsize=4)(partial(_candidates, seed, label))
        self._per_min = self._since_s = 0.0

    def set_rate(self, per_min: float, now_s: float) -> None:
        """A new rate cuts short the episodes that are under way."""
        if per_min != self._per_min:
            self._per_min, self._since_s = per_min, now_s

    def beginning(self, start_s: float, stop_s: float) -> list[Episode]:
        if not self._per_min:
            return []
        found = []
        shortest_s, longest_s = self._lasts_s
        for slot in range(int(start_s // _SLOT_S), int(stop_s // _SLOT_S) + 1):
            for place, chance, length, size in self._candidates(slot):
                time_s = (slot + place) * _SLOT_S
                if chance < self._per_min / MAX_PER_MIN and max(start_s, self._since_s) <= time_s < stop_s:
                    lasts_s = shortest_s + length * (longest_s - shortest_s)
                    found.append(Episode(time_s, lasts_s, 0.6 + 0.8 * size, round(time_s * 1e6)))
        return found

    def during(self, start_s: float, stop_s: float) -> list[Episode]:
        begun = self.beginning(start_s - self._lasts_s[1], stop_s)
        return [episode for episode in begun if episode.start_s + episode.duration_s > start_s]

    def events(self, start_s: float, stop_s: float) -> list[Event]:
        return [
            Event(episode.start_s, self._label, "truth", episode.duration_s, {"size": episode.size})
            for episode in self.beginning(start_s, stop_s)
        ]
