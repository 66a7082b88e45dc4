"""Causal modules fed in chunks, with the state in the caller's hands."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_pitchasr.dsp.boundary import as_float
from torch_pitchasr.dsp.memory import RUN_IN, Recall
from torch_pitchasr.frontends import Frontend, FrontendOutput
from torch_pitchasr.pitch import PitchTrack, PitchTracker

# Networks that work on every fourth frame must meet the same frames on every call.
_ALIGNMENT = 4


class StreamState(NamedTuple):
    samples: Tensor
    """``(batch, samples)``: the audio that is still needed."""
    first: int
    """The frame with which ``samples`` starts."""
    emitted: int
    """The number of frames given out so far."""
    remembered: tuple[Tensor, ...]


class Stream:
    """Runs a tracker or front end built with ``causal=True`` on audio as it arrives.

    The outputs of all calls, joined, equal the module's on the whole recording. A state is never
    changed, so it can be kept, copied or pickled, and one ``Stream`` can serve many recordings.

    >>> import torch_pitchasr as pa
    >>> stream = Stream(pa.frontend("md-tunnel", causal=True))
    >>> out, state = stream(torch.randn(1, 4000) / 10)
    >>> out.features.shape[1], stream.flush(state).features.shape[1]
    (24, 23)
    """

    def __init__(self, module: Frontend | PitchTracker) -> None:
        if module.memory is None:
            raise ValueError(
                f"streaming needs a module built with causal=True, and {module.name} is not"
            )
        self.module = module

    @property
    def look_ahead(self) -> float:
        """Seconds of audio past a frame's centre that must arrive before the frame is given out."""
        framing = self.module.framing
        samples = self.module.look_ahead * framing.hop_length + framing.frame_length / 2
        return samples / framing.sample_rate

    def __call__(self, chunk: Tensor, state: StreamState | None = None) -> tuple[Any, StreamState]:
        """The frames that ``(batch, samples)`` completes, which may be none, and the next state."""
        if chunk.dim() != 2 or (state is not None and len(chunk) != len(state.samples)):
            raise ValueError(
                f"chunks are (batch, samples) with one batch size, not {tuple(chunk.shape)}"
            )
        chunk = as_float(chunk)
        state = state or StreamState(chunk[:, :0], 0, 0, ())
        return self._advance(
            state._replace(samples=torch.cat([state.samples, chunk], 1)), self.module.look_ahead
        )

    def flush(self, state: StreamState) -> Any:
        """The last frames, once the recording has ended."""
        return self._advance(state, 0)[0]

    @torch.no_grad()
    def _advance(self, state: StreamState, held_back: int) -> tuple[Any, StreamState]:
        framing, known = self.module.framing, state.emitted - state.first
        ready = max(0, int(framing.count(torch.tensor(state.samples.shape[1]))) - held_back - known)
        if not ready:
            return self._nothing(state), state
        recall = Recall(state.remembered, known, ready)
        with recall.active():
            result = _frames_of(self.module(state.samples), known, ready)
        if isinstance(result, PitchTrack):
            result = result._replace(
                times=result.times + state.first * framing.hop_length / framing.sample_rate
            )
        emitted = state.emitted + ready
        first = max(0, emitted - RUN_IN) // _ALIGNMENT * _ALIGNMENT
        samples = state.samples[:, (first - state.first) * framing.hop_length :]
        return result, StreamState(samples, first, emitted, tuple(recall.kept))

    def _nothing(self, state: StreamState) -> FrontendOutput | PitchTrack:
        empty, batch = state.samples.new_zeros, len(state.samples)
        lengths = empty(batch, dtype=torch.long)
        if isinstance(self.module, PitchTracker):
            return PitchTrack(empty(batch, 0), empty(batch, 0), empty(0), lengths)
        mask = empty(batch, 0, self.module.n_statics) if self.module.has_mask else None
        return FrontendOutput(empty(batch, 0, self.module.n_features), lengths, mask)


def _frames_of(
    result: FrontendOutput | PitchTrack, start: int, count: int
) -> FrontendOutput | PitchTrack:
    span, lengths = slice(start, start + count), torch.full_like(result.lengths, count)
    if isinstance(result, PitchTrack):
        return PitchTrack(result.f0[:, span], result.voicing[:, span], result.times[span], lengths)
    return FrontendOutput(
        result.features[:, span], lengths, None if result.mask is None else result.mask[:, span]
    )
