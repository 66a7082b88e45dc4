"""Causal modules fed in chunks, with the state in the caller's hands."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._pytree import tree_leaves

from torch_pitchasr.detector import Detection, SpeechDetector
from torch_pitchasr.dsp.boundary import as_float
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.steps import State
from torch_pitchasr.dsp.streamable import MOST_HOPS_IN_A_STEP
from torch_pitchasr.dsp.submodule import evaluating, is_ours
from torch_pitchasr.enhancer import Enhancer
from torch_pitchasr.frontends import Frontend, FrontendOutput
from torch_pitchasr.pitch import PitchTrack, PitchTracker

_TRIAL_SECONDS, _TRIAL_CHUNKS, _MOST_TRIAL_ERROR = 3, 12, 1e-3
_HOPS_TO_WARM_UP = 20


class StreamState(NamedTuple):
    samples: Tensor
    """``(batch, samples)``: those that do not fill a hop yet."""
    hops: int
    """How many have gone into the module."""
    remembered: State


class Stream:
    """Runs a tracker, front end, enhancer or detector with ``causal=True`` on audio as it arrives.

    The outputs of all calls, joined, equal the module's on the whole recording. A state is never
    changed, so it can be kept, copied or pickled, and one ``Stream`` can serve many recordings.

    >>> stream = Stream(pa.frontend("md-tunnel", causal=True))
    >>> out, state = stream(torch.randn(1, 4000) / 10)
    >>> out.features.shape[1], stream.flush(state).features.shape[1]
    (24, 23)
    """

    def __init__(self, module: Frontend | PitchTracker | Enhancer | SpeechDetector) -> None:
        module.check_causal()
        self.module, self.framing = module, module.framing
        self.delay, self.lead = module.delay, module.lead
        self.gives_samples = isinstance(module, Enhancer)
        if self.gives_samples:  # A hop at a time.
            self.framing = Framing(module.sample_rate, module.framing.hop_duration)
        self._check_own_stages()
        self._warm_up()

    @property
    def look_ahead(self) -> float:
        """Seconds of audio that must arrive past a frame's centre, or past an enhanced sample."""
        share = 1 if self.gives_samples else 0.5
        ahead = (self.module.look_ahead or 0) * self.framing.hop_length
        return (ahead + share * self.framing.frame_length) / self.framing.sample_rate

    def __call__(self, chunk: Tensor, state: StreamState | None = None) -> tuple[Any, StreamState]:
        """The frames that ``(batch, samples)`` completes, which may be none, and the next state."""
        if chunk.dim() != 2 or (state is not None and len(chunk) != len(state.samples)):
            raise ValueError(
                f"chunks are (batch, samples) with one batch size, not {tuple(chunk.shape)}"
            )
        chunk = as_float(chunk).detach()
        if state is None:
            position = torch.zeros(len(chunk), dtype=torch.long, device=chunk.device)
            state = StreamState(chunk.new_zeros(len(chunk), self.lead), 0, {"position": position})
        return self._advance(torch.cat([state.samples, chunk], 1), state)

    def flush(self, state: StreamState) -> Any:
        """The last frames, once the recording has ended."""
        hop, waiting = self.framing.hop_length, state.samples.shape[1] - self.lead
        lengths = state.remembered["position"] * hop + waiting
        total = state.hops * hop + waiting
        hops = math.ceil(total / hop)
        if not self.gives_samples:
            hops = int(self.framing.count(torch.tensor(total)))
        missing = max(0, hops + self.delay - state.hops) * hop
        output, _ = self._advance(pad(state.samples, (0, missing))[:, :missing], state, lengths)
        given_out = max(0, state.hops - self.delay) * hop
        return output[:, : total - given_out] if self.gives_samples else output

    def reset(self, state: StreamState, row: int) -> StreamState:
        """The state with a new recording in one row, while the others go on.

        It starts at the last whole hop of the stream's clock. What the row had not given out yet
        becomes zeros, so take that from :meth:`flush` first.
        """
        remembered = {name: value.clone() for name, value in state.remembered.items()}
        samples = state.samples.clone()
        for value in samples, *remembered.values():
            value[row] = 0
        remembered["position"][row] = int(samples.shape[1] < self.lead)
        return StreamState(samples, state.hops, remembered)

    def _advance(
        self, samples: Tensor, state: StreamState, lengths: Tensor | None = None
    ) -> tuple[Any, StreamState]:
        hop, remembered, outputs = self.framing.hop_length, state.remembered, []
        hops = samples.shape[1] // hop
        with torch.inference_mode():
            for first in range(0, hops, MOST_HOPS_IN_A_STEP):
                stop = min(first + MOST_HOPS_IN_A_STEP, hops)
                output, remembered = self.module.advance(
                    samples[:, first * hop : stop * hop], remembered, lengths
                )
                outputs.append(output)
        after = StreamState(samples[:, hops * hop :].clone(), state.hops + hops, remembered)
        return self._joined(outputs or [self._nothing(samples)], state.hops - self.delay), after

    def _joined(self, outputs: list[Any], first: int) -> Any:
        """One output, from frame 0 on. ``first`` is the first frame's number."""
        skipped = max(0, -first)
        if self.gives_samples:
            return torch.cat(outputs, 1)[:, skipped * self.framing.hop_length :]

        def joined(field: str) -> Any:
            parts = [getattr(output, field) for output in outputs]
            return None if parts[0] is None else torch.cat(parts, 1)[:, skipped:]

        main = joined(outputs[0]._fields[0])
        lengths = torch.full(main.shape[:1], main.shape[1], device=main.device)
        if isinstance(outputs[0], FrontendOutput):
            return FrontendOutput(main, lengths, joined("mask"))
        earlier = max(0, first) * self.framing.hop_length / self.framing.sample_rate
        times = self.framing.times(main.shape[1], main.device) + earlier
        if isinstance(outputs[0], Detection):
            return Detection(main, times, lengths)
        return PitchTrack(main, joined("voicing"), times, lengths)

    def _nothing(self, like: Tensor) -> Any:
        empty = like[:, :0]
        if isinstance(self.module, Frontend):
            features = empty[..., None].expand(-1, -1, self.module.n_features)
            mask = empty[..., None].expand(-1, -1, self.module.n_channels)
            return FrontendOutput(features, empty, mask if self.module.has_mask else None)
        if isinstance(self.module, SpeechDetector):
            return Detection(empty, empty, empty)
        return empty if self.gives_samples else PitchTrack(empty, empty, empty, empty)

    def _warm_up(self) -> None:
        """Kernels are compiled or loaded at their first call, which must not stall live audio."""
        hop = self.module.like.new_zeros(1, self.framing.hop_length)
        with evaluating(self.module):
            self(hop, self(hop.repeat(1, self.delay + _HOPS_TO_WARM_UP))[1])

    @torch.no_grad()
    def _check_own_stages(self) -> None:
        """A stage of the user's may remember more than it says, so it is tried on a few seconds."""
        kinds = {type(part) for part in self.module.modules() if hasattr(part, "look_ahead")}
        if not (own := sorted(kind.__name__ for kind in kinds if not is_ours(kind))):
            return
        waveform = _trial_sound(self.framing.sample_rate).to(self.module.like)
        state, parts = None, []
        with evaluating(self.module):
            whole = self.module(waveform)
            for chunk in waveform.chunk(_TRIAL_CHUNKS, 1):
                output, state = self(chunk, state)
                parts.append(output)
            parts.append(self.flush(state))  # type: ignore[arg-type]
        for expected, *pieces in zip(*map(tree_leaves, [whole, *parts]), strict=True):
            if expected is not None and expected.dim() > 1:
                error = (torch.cat(pieces, 1) - expected).abs().mean()
                if not error <= _MOST_TRIAL_ERROR * expected.abs().mean():
                    raise ValueError(
                        f"{' or '.join(own)} gives other results in chunks: say in its look_back "
                        "and look_ahead how far it looks, or give it an initial_state and a step"
                    )


def _trial_sound(sample_rate: int) -> Tensor:
    """Bursts of a buzz in faint noise: a loud one, and then quiet ones that grow."""
    time = torch.arange(_TRIAL_SECONDS * sample_rate) / sample_rate
    noise = torch.randn(len(time), generator=torch.Generator().manual_seed(0))
    loudness = torch.where(time < 0.5, 1, 0.5 * time / _TRIAL_SECONDS)
    buzz = (130 * time % 1 - 0.5) * (time % 0.5 > 0.25) * loudness
    return (buzz / 2 + noise / 300)[None]
