"""How much of a session's latest samples was lost or clipped."""

from collections import Counter

import numpy as np

from implantlab.signals import Block, Gap
from server.worker.messages import Share


class Quality:
    def __init__(self) -> None:
        self._samples: Counter[str] = Counter()
        self._lost: dict[str, Counter[str]] = {}
        self._clipped: Counter[tuple[str, str]] = Counter()

    def add(self, piece: Block | Gap) -> None:
        stream = piece.stream
        self._samples[stream.name] += piece.stop - piece.start
        if isinstance(piece, Gap):
            self._lost.setdefault(stream.name, Counter())[piece.cause] += piece.length
        elif stream.limits is not None:
            low, high = stream.limits
            if piece.counts.min() <= low or piece.counts.max() >= high:
                clipped = np.count_nonzero((piece.counts <= low) | (piece.counts >= high), axis=0)
                for channel, count in zip(stream.channels, clipped.tolist(), strict=True):
                    self._clipped[stream.name, channel.name] += count

    def worst_loss(self) -> Share | None:
        """The stream that lost most, and its commonest cause."""
        shares = (
            Share(share=causes.total() / self._samples[name], stream=name, what=causes.most_common(1)[0][0])
            for name, causes in self._lost.items()
        )
        return max(shares, key=lambda each: each.share, default=None)

    def worst_clipping(self) -> Share | None:
        """The channel that clipped most."""
        shares = (
            Share(share=count / self._samples[name], stream=name, what=channel)
            for (name, channel), count in self._clipped.items()
        )
        return max(shares, key=lambda each: each.share, default=None)
