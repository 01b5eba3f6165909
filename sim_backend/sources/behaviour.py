"""When the rat walks and when it rests. The cage and the hippocampus both follow it."""

from functools import lru_cache

from sim_backend.seeds import generator

CYCLE_S = 60.0


@lru_cache(maxsize=1024)  # enough for all the rigs that share a process
def walk(seed: int, cycle: int) -> tuple[float, float]:
    """The start and end of the one walk in a numbered cycle. The timing is assumed."""
    rng = generator(seed, "walk", cycle)
    start_s = cycle * CYCLE_S + rng.uniform(1, 15)
    return start_s, start_s + rng.uniform(20, 40)


def walk_near(seed: int, time_s: float) -> tuple[float, float]:
    """The walk of the cycle that holds a time. Walks keep a second clear of their cycle's ends."""
    return walk(seed, int(time_s // CYCLE_S))
