"""What a tracker, a front end and the enhancer share when they are causal: a state and a step."""

from typing import Any

import torch
from torch import Tensor

from torch_pitchasr.dsp.boundary import full_precision
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.steps import State, Step, Steps

MOST_HOPS_IN_A_STEP = 200
"""The running means of a step take memory by the square of its length."""


class Streamable:
    """``step`` takes whole hops, and gives as many frames or hops, ``delay`` hops late."""

    framing: Framing
    look_ahead: Any

    def check_causal(self) -> None:
        raise NotImplementedError

    @property
    def _hops_to_a_frame(self) -> int:
        return -(-self.framing.frame_length // self.framing.hop_length)

    @property
    def delay(self) -> int:
        """The first so many frames or hops that the steps give are zeros from before the start."""
        return self._hops_to_a_frame - 1 + self.look_ahead

    @property
    def lead(self) -> int:
        """The zeros before a recording that make each hop end where a frame does."""
        return self._hops_to_a_frame * self.framing.hop_length - self.framing.frame_length

    @property
    def like(self) -> Tensor:
        """A tensor on its device, in its precision."""
        floats = (t for t in self.buffers() if t.is_floating_point())  # type: ignore[attr-defined]
        return next(floats, torch.empty(0))

    def initial_state(self, batch_size: int) -> State:
        """All zeros, so zeroing a row of each tensor starts a new recording in that row."""
        self.check_causal()
        like = self.like
        state = {"position": torch.zeros(batch_size, dtype=torch.long, device=like.device)}
        with torch.no_grad():
            state = self.advance(like.new_zeros(batch_size, self.framing.hop_length), state)[1]
        state = {name: torch.zeros_like(value).contiguous() for name, value in state.items()}
        return state | ({"lead": like.new_zeros(batch_size, self.lead)} if self.lead else {})

    def step(self, waveform: Tensor, state: State) -> tuple[Any, State]:
        """The output for ``(batch, hops * hop_length)`` further samples, and the next state."""
        hop = self.framing.hop_length
        if waveform.dim() != 2 or waveform.shape[1] % hop or not waveform.shape[1]:
            raise ValueError(
                f"a step is (batch, a multiple of {hop} samples), "
                f"not {tuple(waveform.shape)}; pa.Stream takes chunks of any size"
            )
        if not self.lead:
            return self.advance(waveform, state)
        late = torch.cat([state["lead"], waveform], 1)
        output, state = self.advance(late[:, : -self.lead], state)
        return output, state | {"lead": late[:, -self.lead :]}

    def advance(
        self, samples: Tensor, state: State, sample_lengths: Tensor | None = None
    ) -> tuple[Any, State]:
        """:meth:`step` of samples that start with the ``lead``, and are zero past the end."""
        step = Step(samples.shape[1] // self.framing.hop_length, dict(state), state["position"])
        with full_precision(samples):
            output = self._step(samples, step, sample_lengths)
        step.state["position"] = step.position + step.frames
        return output, step.state

    def _step(self, samples: Tensor, step: Step, sample_lengths: Tensor | None) -> Any:
        time = Steps(step, self.framing, sample_lengths, self._hops_to_a_frame - 1)
        return self._frames_of(time.covered("samples", samples), time)

    def _frames_of(self, samples: Tensor, time: Steps) -> Any:
        """The output for the samples that a step's frames cover."""
        raise NotImplementedError


def needs_causal(module: str, offline_part: str) -> ValueError:
    return ValueError(
        f"streaming needs a module built with causal=True, and {module} is not: "
        f"{offline_part} needs the whole recording"
    )
