"""Causal modules fed in chunks, with the state in the caller's hands."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_pitchasr.dsp.boundary import as_float
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.memory import RUN_IN, Recall
from torch_pitchasr.enhancer import Enhancer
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
    """Runs a tracker, front end or enhancer built with ``causal=True`` on audio as it arrives.

    The outputs of all calls, joined, equal the module's on the whole recording. A state is never
    changed, so it can be kept, copied or pickled, and one ``Stream`` can serve many recordings.

    >>> stream = Stream(pa.frontend("md-tunnel", causal=True))
    >>> out, state = stream(torch.randn(1, 4000) / 10)
    >>> out.features.shape[1], stream.flush(state).features.shape[1]
    (24, 23)
    """

    def __init__(self, module: Frontend | PitchTracker | Enhancer) -> None:
        if module.memory is None:
            offline = module.plan.offline_stages[0] if isinstance(module, Frontend) else module.name
            raise ValueError(
                f"streaming needs a module built with causal=True, and {module.name} is not: "
                f"{offline} needs the whole recording"
            )
        self.module, self.framing = module, module.framing
        if isinstance(module, Enhancer):  # It gives its samples out a hop at a time.
            self.framing = Framing(module.sample_rate, module.framing.hop_duration)

    @property
    def look_ahead(self) -> float:
        """Seconds of audio that must arrive past a frame's centre, or past an enhanced sample."""
        share = 1 if isinstance(self.module, Enhancer) else 0.5
        samples = self._held_back * self.framing.hop_length + share * self.framing.frame_length
        return samples / self.framing.sample_rate

    @property
    def _held_back(self) -> int:
        return self.module.look_ahead or 0

    def __call__(self, chunk: Tensor, state: StreamState | None = None) -> tuple[Any, StreamState]:
        """The frames that ``(batch, samples)`` completes, which may be none, and the next state."""
        if chunk.dim() != 2 or (state is not None and len(chunk) != len(state.samples)):
            raise ValueError(
                f"chunks are (batch, samples) with one batch size, not {tuple(chunk.shape)}"
            )
        chunk = as_float(chunk)
        state = state or StreamState(chunk[:, :0], 0, 0, ())
        state = state._replace(samples=torch.cat([state.samples, chunk], 1))
        return self._advance(state, self._frames(state) - self._held_back)

    def flush(self, state: StreamState) -> Any:
        """The last frames, once the recording has ended."""
        begun = isinstance(self.module, Enhancer) and state.samples.shape[1] > 0
        return self._advance(state, self._frames(state) + begun)[0]

    def _frames(self, state: StreamState) -> int:
        return int(self.framing.count(torch.tensor(state.samples.shape[1])))

    @torch.no_grad()
    def _advance(self, state: StreamState, finished: int) -> tuple[Any, StreamState]:
        hop, known = self.framing.hop_length, state.emitted - state.first
        if finished <= known:
            return self._nothing(state), state
        recall, size = Recall(state.remembered, known, finished - known), state.samples.shape[1]
        with recall.active():
            whole = self.module(
                pad(state.samples, (0, max(0, self.module.framing.frame_length - size)))
            )
        if isinstance(whole, Tensor):
            result: Any = whole[:, known * hop : min(finished * hop, size)]
        else:
            result = _frames_of(
                whole, known, finished, state.first * hop / self.framing.sample_rate
            )
        emitted = state.first + finished
        first = max(0, emitted - RUN_IN) // _ALIGNMENT * _ALIGNMENT
        samples = state.samples[:, (first - state.first) * hop :]
        return result, StreamState(samples, first, emitted, tuple(recall.kept))

    def _nothing(self, state: StreamState) -> FrontendOutput | PitchTrack | Tensor:
        empty, batch = state.samples.new_zeros, len(state.samples)
        lengths = empty(batch, dtype=torch.long)
        if isinstance(self.module, Enhancer):
            return empty(batch, 0)
        if isinstance(self.module, PitchTracker):
            return PitchTrack(empty(batch, 0), empty(batch, 0), empty(0), lengths)
        mask = empty(batch, 0, self.module.n_channels) if self.module.has_mask else None
        return FrontendOutput(empty(batch, 0, self.module.n_features), lengths, mask)


def _frames_of(
    result: FrontendOutput | PitchTrack, start: int, stop: int, delay: float
) -> FrontendOutput | PitchTrack:
    span, lengths = slice(start, stop), torch.full_like(result.lengths, stop - start)
    if isinstance(result, PitchTrack):
        times = result.times[span] + delay
        return PitchTrack(result.f0[:, span], result.voicing[:, span], times, lengths)
    return FrontendOutput(
        result.features[:, span], lengths, None if result.mask is None else result.mask[:, span]
    )
