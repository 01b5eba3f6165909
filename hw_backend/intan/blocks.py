"""RHX's waveform blocks: a magic number, then 128 frames of a 32-bit counter and a word for each output."""

import numpy as np

from hw_backend.counted import Run
from implantlab.signals import Counts

MAGIC = (0x2EF07A08).to_bytes(4, "little")
FRAMES = 128
COUNTER_RANGE = 1 << 32
_MOST_JUMPS = 4


class Blocks:
    """Nothing in a block says how many words it has, but with the wrong number its counters are noise."""

    def __init__(self, words: int) -> None:
        self._frame = np.dtype([("counter", "<u4"), ("words", "<u2", (words,))])
        self._size = len(MAGIC) + FRAMES * self._frame.itemsize
        self._rest = b""
        self.in_step = True
        """Whether the last whole block had the expected layout."""

    def feed(self, received: bytes) -> list[Run]:
        data, at, good = self._rest + received, 0, []
        while len(data) - at >= self._size:
            frames = np.frombuffer(data, self._frame, FRAMES, at + len(MAGIC))
            following = data[at + self._size : at + self._size + len(MAGIC)]
            self.in_step = data.startswith(MAGIC, at) and MAGIC.startswith(following) and _counts_up(frames)
            if self.in_step:
                good.append(frames)
                at += self._size
            else:
                found = data.find(MAGIC, at + 1)
                at = len(data) - len(MAGIC) + 1 if found < 0 else found
        self._rest = data[at:]
        if not good:
            return []
        frames = np.concatenate(good)
        parts = np.split(frames, np.flatnonzero(np.diff(frames["counter"]) != 1) + 1)
        return [Run(int(part["counter"][0]), part["words"]) for part in parts]


def _counts_up(frames: Counts) -> bool:
    """A jump within a block is a loss, unless the block was cut short and the next has begun in it."""
    steps = np.diff(frames["counter"])
    if not (jumps := np.count_nonzero(steps != 1)):
        return True
    return bool(jumps <= _MOST_JUMPS and steps[-1] == 1 and MAGIC not in frames.tobytes())
