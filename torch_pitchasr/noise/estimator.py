"""The two-stage noise estimate: extrapolation from silence, revised by tunnelling."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.gradients import Tunable, register_tunable
from torch_pitchasr.dsp.mel import MAGNITUDE_FLOOR
from torch_pitchasr.dsp.padding import dilate, moving_average
from torch_pitchasr.noise.edges import edge_frames, quiet_edge_frames
from torch_pitchasr.noise.extrapolation import NoiseExtrapolation
from torch_pitchasr.noise.snr import UtteranceSNR, band_energy
from torch_pitchasr.noise.vad import Activity, VoiceActivityDetector


@dataclass(frozen=True, kw_only=True)
class NoiseSettings:
    trust_edges: bool = False
    """Take the first and last 0.1 s for noise whatever they hold, as the papers do."""
    noise_context: float = 0.1
    """Seconds of known noise to average on a side."""
    two_sided: bool = False
    """Blend the noise from both sides of the speech, instead of taking the nearer."""
    guard: float = 0.0
    """Seconds beside the speech that are not taken for noise."""
    frication_threshold: float = 3.0
    """The SNR above 1.8 kHz, in dB, that makes a frame near voicing unvoiced speech."""
    snr_switch: float = 10.0
    """The utterance SNR, in dB, above which unvoiced speech is sought and tunnels only cap."""
    tunnel_bias: Tunable = 0.0
    """Decibels added to the tunnel estimate."""


class NoiseEstimate(NamedTuple):
    noise: Tensor
    """``(batch, frames, channels)``: the final estimate."""
    extrapolated: Tensor
    """The first stage alone."""
    activity: Activity


def revise_noise(extrapolated: Tensor, tunnel: Tensor, activity: Activity) -> Tensor:
    """In voiced frames the tunnels replace the first estimate, or cap it when the SNR is high.

    Under loud speech they mostly measure the window's leakage, hence only an upper bound.
    """
    revised = torch.lerp(tunnel, torch.minimum(tunnel, extrapolated), activity.high_snr[..., None])
    return torch.lerp(extrapolated, revised, activity.voiced[..., None])


class NoiseEstimator(nn.Module):
    """Noise magnitudes for any spectrum whose channels lie at ``frequencies``.

    ``widths`` is the number of FFT bins that each channel sums.
    """

    tunnel_bias: Tensor

    def __init__(
        self,
        framing: Framing,
        frequencies: Tensor,
        widths: Tensor,
        settings: NoiseSettings | None = None,
        floor: float = MAGNITUDE_FLOOR,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        self.settings = settings = settings or NoiseSettings()
        self.edge, self.smoothing = framing.hops(0.1), framing.hops(0.05)
        self.guard = round(settings.guard / framing.hop_duration)
        self.extrapolate = NoiseExtrapolation(framing.hops(settings.noise_context), settings.two_sided)
        self.snr = UtteranceSNR(widths, floor)
        thresholds = settings.frication_threshold, settings.snr_switch
        self.vad = VoiceActivityDetector(
            frequencies, widths, framing.hops(0.2), *thresholds, floor, learnable
        )
        register_tunable(self, "tunnel_bias", settings.tunnel_bias, learnable)

    def from_edges(self, spectrum: Tensor, audible: Tensor, voiced: Tensor | None = None) -> Tensor:
        """The estimate that needs no VAD. With ``voiced``, long pauses count like the edges."""
        if self.settings.trust_edges:
            return self.extrapolate(spectrum, edge_frames(audible, self.edge), audible)
        known = quiet_edge_frames(band_energy(spectrum, self.snr.weights), audible, self.edge)
        if voiced is not None:
            far = ~dilate(voiced > 0.5, self.vad.reach, self.vad.reach)
            known = far | (known & (voiced < 0.5))
        return self.extrapolate(spectrum, known, audible)

    def forward(
        self,
        spectrum: Tensor,
        lengths: Tensor,
        audible: Tensor,
        voiced: Tensor,
        tunnel: Tensor | None = None,
    ) -> NoiseEstimate:
        """Without ``tunnel``, which is shaped like ``spectrum``, only the first stage runs."""
        rough = self.from_edges(spectrum, audible, voiced)
        activity = self.vad(spectrum, rough, voiced, self.snr(spectrum, rough, voiced, audible))
        known = activity.silent
        if self.guard:
            speech = known < 0.5
            known = known * (speech | ~dilate(speech, self.guard, self.guard))
        noise = extrapolated = self.extrapolate(spectrum, known, audible)
        if tunnel is not None:
            noise = revise_noise(extrapolated, tunnel * 10 ** (self.tunnel_bias / 20), activity)
        return NoiseEstimate(moving_average(noise, lengths, self.smoothing), extrapolated, activity)
