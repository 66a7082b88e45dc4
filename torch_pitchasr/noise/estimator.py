"""The two-stage noise estimate: extrapolation from silence, revised by tunnelling."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_pitchasr.dsp.gradients import Tunable, register_tunable
from torch_pitchasr.dsp.level import speech_level
from torch_pitchasr.dsp.memory import memory_of
from torch_pitchasr.dsp.padding import moving_average, valid_steps
from torch_pitchasr.dsp.stage import Stage
from torch_pitchasr.features.spectra import BankedSpectrum
from torch_pitchasr.kernels.sequences import dilate
from torch_pitchasr.noise.edges import EdgeNoise
from torch_pitchasr.noise.extrapolation import NoiseExtrapolation
from torch_pitchasr.noise.snr import band_energy
from torch_pitchasr.noise.transients import transient_frames
from torch_pitchasr.noise.tunnelling import TunnelNoise
from torch_pitchasr.noise.vad import Activity, VoiceActivityDetector
from torch_pitchasr.pitch.track import PitchTrack


class NoiseEstimate(NamedTuple):
    noise: Tensor
    """``(batch, frames, channels)``: the final estimate."""
    extrapolated: Tensor
    """The first stage alone."""
    activity: Activity | None = None


def revise_noise(extrapolated: Tensor, tunnel: Tensor, activity: Activity) -> Tensor:
    """In voiced frames the tunnels replace the first estimate, or cap it when the SNR is high.

    Under loud speech they mostly measure the window's leakage, hence only an upper bound.
    """
    revised = torch.lerp(tunnel, torch.minimum(tunnel, extrapolated), activity.high_snr[..., None])
    return torch.lerp(extrapolated, revised, activity.voiced[..., None])


class NoiseEstimator(Stage):
    """The noise in each channel of ``spectrum``: ``(batch, frames, channels)`` in and out.

    Without a ``track`` it is ``EdgeNoise``. With one, it is extrapolated from the frames that the
    VAD calls silent (thesis 6.44), and with ``tunnels`` revised in the voiced ones (6.46).

    Args:
        noise_context: Seconds of known noise to average on a side.
        guard: Seconds beside the speech that are not taken for noise.
        tunnel_bias: Decibels added to the tunnels' estimate.

    >>> mel, waveform = pa.nn.MelSpectrum(pa.nn.Framing(8000)), torch.randn(2, 8000)
    >>> spectrum, _, filters = mel(waveform)
    >>> track = pa.pitch_tracker("comb")(waveform)
    >>> estimate = NoiseEstimator(mel, tunnels=True)(spectrum, track, None, waveform, filters)
    >>> estimate.noise.shape, estimate.activity.labels.shape
    (torch.Size([2, 97, 23]), torch.Size([2, 97]))
    """

    tunnel_bias: Tensor

    def __init__(
        self,
        spectrum: BankedSpectrum,
        *,
        tunnels: bool = False,
        trust_edges: bool = False,
        noise_context: float = 0.1,
        guard: float = 0.04,
        frication_threshold: float = 3.0,
        snr_switch: float = 10.0,
        tunnel_bias: Tunable = 0.0,
        causal: bool = False,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        framing = spectrum.framing
        self.causal, self.smoothing = causal, framing.hops(0.05)
        after = round(guard / framing.hop_duration)
        self.guard = min(after, 1) if causal else after, after
        self.look_ahead = self.guard[0] + math.ceil((self.smoothing - 1) / 2) if causal else None
        self.edges = EdgeNoise(spectrum, trust_edges, noise_context)
        self.vad = VoiceActivityDetector(
            spectrum, frication_threshold, snr_switch, causal, learnable
        )
        self.extrapolate = NoiseExtrapolation(self.edges.context, memory_of(framing, causal))
        self.tunnels = TunnelNoise(framing) if tunnels else None
        register_tunable(self, "tunnel_bias", tunnel_bias, learnable)

    def forward(
        self,
        spectrum: Tensor,
        track: PitchTrack | None = None,
        audible: Tensor | None = None,
        waveform: Tensor | None = None,
        filters: Tensor | None = None,
    ) -> NoiseEstimate:
        """The tunnels need the ``waveform`` and the ``filters`` that gave the spectrum."""
        if track is None:
            noise = self.edges(spectrum, audible)
            return NoiseEstimate(noise, noise)
        audible = valid_steps(spectrum, track.lengths) if audible is None else audible
        voiced, energy = track.voiced, band_energy(spectrum, self.edges.weights)
        transient = transient_frames(energy, audible, self.edges.longest_transient, self.causal)
        if self.causal:
            least = speech_level(energy, track.lengths, self.extrapolate.memory).noise
            quiet = energy <= 2 * least
        else:
            quiet = self.edges.with_pauses(self.edges.at_edges(energy, audible), voiced, transient)
        activity = self.vad(spectrum, self.extrapolate(spectrum, quiet, audible), voiced, audible)
        silent = activity.silent
        speech = (silent < 0.5) & audible
        known = silent * (speech | ~dilate(speech, *self.guard))
        noise = extrapolated = self.extrapolate(spectrum, known * ~transient, audible)
        if self.tunnels is not None:
            between = self.tunnels(waveform, track, filters) * 10 ** (self.tunnel_bias / 20)
            noise = revise_noise(extrapolated, between, activity)
        noise = moving_average(noise, track.lengths, self.smoothing)
        # What was kept out of the estimate is still no speech.
        foreign = torch.where(audible, (known > 0.5) & transient, voiced < 0.5)[..., None]
        noise = torch.where(foreign, torch.maximum(noise, spectrum), noise)
        return NoiseEstimate(noise, extrapolated, activity)
