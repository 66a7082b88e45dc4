"""The default tracker: learned combs over the spectrum, weighed by a small network."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_pitchasr import released
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.gradients import register_tunable
from torch_pitchasr.dsp.packaged import Weights, load_packaged
from torch_pitchasr.dsp.steps import Steps
from torch_pitchasr.dsp.timeline import Timeline
from torch_pitchasr.pitch.base import PitchTracker
from torch_pitchasr.pitch.network import F_MAX, F_MIN, PitchNetwork
from torch_pitchasr.pitch.network_v1 import PitchNetworkV1


class NeuralTracker(PitchTracker):
    """``(batch, samples)`` to a ``PitchTrack``. A pitch outside the search range is unvoiced.

    ``voicing`` is a calibrated probability, and ``threshold`` the one that makes a frame voiced.
    With ``causal`` the levels come from the recent past.

    >>> NeuralTracker(Framing(8000))(torch.randn(2, 8000)).f0.shape
    torch.Size([2, 97])
    """

    name = "neural"
    network: PitchNetwork | PitchNetworkV1

    def __init__(
        self,
        framing: Framing,
        f_min: float = F_MIN,
        f_max: float = 800.0,
        threshold: float = 0.5,
        learnable: bool = False,
        causal: bool = False,
        weights: Weights = "v2",
    ) -> None:
        super().__init__(framing, f_min, f_max, (F_MIN, F_MAX), causal)
        if not 0 < threshold < 1:
            raise ValueError(f"threshold is a probability, which {threshold} is not")
        build: Any = partial(PitchNetworkV1, causal=causal) if weights == "v1" else PitchNetwork
        self.network = load_packaged(partial(build, framing, f_min, f_max), "pitch", weights)
        self.look_ahead = self.network.look_ahead if causal else None
        register_tunable(self, "threshold", threshold, learnable)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        released.follow_generation(self, state, prefix)
        super()._load_from_state_dict(state, prefix, *rest)

    def _track(
        self, waveform: Tensor, lengths: Tensor | None, time: Steps | None = None
    ) -> tuple[Tensor, Tensor]:
        least = torch.logit(self.threshold, 1e-4)
        frames = None if lengths is None else self.framing.count(lengths)
        f0, odds = self.network.track(
            waveform, lengths, time or Timeline(frames, self.memory), least
        )
        # The value is the network's own; the gradient also reaches the threshold.
        return f0, torch.sigmoid(odds + (least.detach() - least))
