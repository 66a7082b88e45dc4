"""The two-stage noise estimate: extrapolation from silence, revised by tunnelling."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.gradients import Tunable, register_tunable
from torch_pitchasr.dsp.level import speech_level
from torch_pitchasr.dsp.mel import MAGNITUDE_FLOOR
from torch_pitchasr.dsp.padding import dilate, moving_average
from torch_pitchasr.noise.edges import edge_frames, quiet_edge_frames
from torch_pitchasr.noise.extrapolation import NoiseExtrapolation
from torch_pitchasr.noise.snr import UtteranceSNR, band_energy
from torch_pitchasr.noise.transients import transient_frames
from torch_pitchasr.noise.vad import Activity, VoiceActivityDetector


@dataclass(frozen=True, kw_only=True)
class NoiseSettings:
    trust_edges: bool = False
    """Take the first and last 0.1 s for noise whatever they hold, as the papers do."""
    noise_context: float = 0.1
    """Seconds of known noise to average on a side."""
    guard: float = 0.04
    """Seconds beside the speech that are not taken for noise. The papers have none."""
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

    LOOK_AHEAD = 3
    """Frames, when it is causal: one of guard and two of smoothing."""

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
        self.longest_transient = framing.hops(0.6)
        self.guard = round(settings.guard / framing.hop_duration)
        self.extrapolate = NoiseExtrapolation(framing.hops(settings.noise_context))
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
        energy = band_energy(spectrum, self.snr.weights)
        known = quiet_edge_frames(energy, audible, self.edge)
        if voiced is not None:
            far = ~dilate(voiced > 0.5, self.vad.reach, self.vad.reach)
            far = far & ~transient_frames(energy, audible, self.longest_transient)
            known = far | (known & (voiced < 0.5))
        return self.extrapolate(spectrum, known, audible)

    def forward(
        self,
        spectrum: Tensor,
        lengths: Tensor,
        audible: Tensor,
        voiced: Tensor,
        tunnel: Tensor | None = None,
        memory: int | None = None,
    ) -> NoiseEstimate:
        """Without ``tunnel``, which is shaped like ``spectrum``, only the first stage runs."""
        energy = band_energy(spectrum, self.snr.weights)
        if memory is None:
            rough = self.from_edges(spectrum, audible, voiced)
        else:
            quiet = energy <= 2 * speech_level(energy, lengths, memory).noise
            rough = self.extrapolate(spectrum, quiet, audible, memory)
        snr = self.snr(spectrum, rough, voiced, audible, memory)
        activity = self.vad(spectrum, rough, voiced, snr, causal=memory is not None)
        known = activity.silent
        if self.guard:
            speech = (known < 0.5) & audible
            before = self.guard if memory is None else min(self.guard, 1)
            known = known * (speech | ~dilate(speech, before, self.guard))
        transient = transient_frames(energy, audible, self.longest_transient, memory is not None)
        noise = extrapolated = self.extrapolate(spectrum, known * ~transient, audible, memory)
        if tunnel is not None:
            noise = revise_noise(extrapolated, tunnel * 10 ** (self.tunnel_bias / 20), activity)
        noise = moving_average(noise, lengths, self.smoothing)
        # What was kept out of the estimate is still no speech.
        foreign = torch.where(audible, (known > 0.5) & transient, voiced < 0.5)[..., None]
        noise = torch.where(foreign, torch.maximum(noise, spectrum), noise)
        return NoiseEstimate(noise, extrapolated, activity)
