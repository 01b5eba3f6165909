"""Which samples an analysis reads. Live and stored blocks take the same way from here on."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from implantlab.analysis.conditioning import Conditioner, check_conditioning
from implantlab.analysis.options import Input, StoredInput
from implantlab.analysis.traces import AnalysisError, Trace
from implantlab.signals import Block, Floats, Stream


def stream_named(streams: Sequence[Stream], name: str | None) -> Stream:
    """The stream of that name. None means the main one, which is the first."""
    for stream in streams:
        if name in (None, stream.name):
            return stream
    known = ", ".join(stream.name for stream in streams)
    raise AnalysisError(f"There is no stream {name!r}. The streams are {known}.")


def listed(names: Sequence[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


class Reader:
    """Conditions the blocks of one stream, and gives the traces to `take`.

    `stream` has the chosen channels. `needed` are the positions, in the whole stream, of those that must be
    read to compute them. Making one raises `AnalysisError` if the streams do not suit the input.
    """

    def __init__(self, source: Input, streams: Sequence[Stream], take: Callable[[Trace], None]) -> None:
        whole = stream_named(streams, source.stream)
        self.source, self.stream = source, check_conditioning(source, whole)
        self.zero_phase = isinstance(source, StoredInput) and source.zero_phase
        self._conditioner, self._take = Conditioner(source, whole.channels, zero_phase=self.zero_phase), take
        self.within_s: tuple[float, float] | None = None
        """If it is set, samples outside this span only let the filters settle."""
        self._samples, self._clipped = np.zeros((2, len(self.stream.channels)))
        self._names = {
            channel.name for channel in (self.stream if source.reference is None else whole).channels
        }
        self.needed = [at for at, channel in enumerate(whole.channels) if channel.name in self._names]

    def feed(self, block: Block) -> None:
        """Take a block of any stream."""
        if block.stream.name == self.stream.name and (narrowed := self._narrowed(block)):
            for trace in self._conditioner.feed(narrowed):
                self._pass_on(trace)

    def finish(self) -> None:
        for trace in self._conditioner.finish():
            self._pass_on(trace)

    @property
    def clipped(self) -> Floats:
        """`(channels,)`: the share of the samples so far at which the converter was at a limit."""
        return np.asarray(self._clipped / np.maximum(self._samples, 1))

    def notices(self) -> list[str]:
        shares = zip(self.stream.channels, self.clipped.tolist(), strict=True)
        named = [f"{channel.name} ({float(f'{100 * share:.2g}'):g}%)" for channel, share in shares if share]
        if not named:
            return []
        most = f"{len(named)} channels (up to {float(f'{100 * self.clipped.max():.2g}'):g}%)"
        where = listed(named) if len(named) <= 3 else most
        return [f"Samples are clipped on {where}, so the signal was larger than it reads there."]

    def _pass_on(self, trace: Trace) -> None:
        if self.within_s:
            trace = trace.part(*(max(0, trace.segment.index_at(s) - trace.start) for s in self.within_s))
        if len(trace.values):
            self._samples += len(trace.values) * ~np.isnan(trace.values[0])
            if trace.clipped is not None:
                self._clipped += trace.clipped.sum(axis=0)
            self._take(trace)

    def _narrowed(self, block: Block) -> Block | None:
        # A recording gives only the needed channels, and a rig gives them all. The others must not matter:
        # a NaN in one of them would otherwise be a gap.
        channels = block.stream.channels
        columns = [at for at, channel in enumerate(channels) if channel.name in self._names]
        if len(columns) == len(channels) or not columns:
            return block if columns else None
        stream = replace(block.stream, channels=tuple(channels[at] for at in columns))
        return Block(replace(block.segment, stream=stream), block.start, block.counts[:, columns])
