"""`mfcc-poles`: cepstra, and pole time constants as a second stream."""

from dataclasses import dataclass

import torch

from torch_pitchasr.features.poles import PoleTrajectories
from torch_pitchasr.frontends.base import Analysis, FeatureStream, Signal
from torch_pitchasr.frontends.spectral import MelFrontend, MelSettings
from torch_pitchasr.pitch.track import PitchTrack


@dataclass(frozen=True, kw_only=True)
class PoleSettings(MelSettings):
    n_poles: int = 3


class PoleFrontend(MelFrontend):
    settings_class = PoleSettings

    def __init__(self, settings: PoleSettings) -> None:
        super().__init__(settings)
        self.poles = PoleTrajectories(self.framing, settings.n_poles)
        self.n_features += 2 * settings.n_poles
        self.floor = None

    @property
    def streams(self) -> tuple[FeatureStream, ...]:
        return *super().streams, FeatureStream(2 * self.poles.count, "poles")

    def _analyze(self, signal: Signal, track: PitchTrack | None, masked: bool) -> Analysis:
        analysis = super()._analyze(signal, track, masked)
        alphas = self.poles(signal.waveform, signal.lengths)
        return analysis._replace(features=torch.cat([analysis.features, alphas], -1))
