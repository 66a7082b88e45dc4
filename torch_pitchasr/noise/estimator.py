"""The two-stage noise estimate: extrapolation from silence, revised by tunnelling."""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torch_pitchasr.dsp.gradients import Tunable, register_tunable
from torch_pitchasr.dsp.level import level_in_time
from torch_pitchasr.dsp.padding import valid_steps
from torch_pitchasr.dsp.stage import Stage
from torch_pitchasr.dsp.timeline import Timeline, memory_of
from torch_pitchasr.features.spectra import BankedSpectrum
from torch_pitchasr.kernels.sequences import dilate
from torch_pitchasr.noise.edges import EdgeNoise
from torch_pitchasr.noise.extrapolation import extrapolated_in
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

    homes: ClassVar = {
        **{name: f"edges.{name}" for name in ("trust_edges", "noise_context")},
        **{name: f"vad.{name}" for name in ("frication_threshold", "snr_switch")},
    }
    can_do_without = ("track", "audible", "waveform", "filters")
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
        self.memory, self.smoothing = memory_of(framing, causal), framing.hops(0.05)
        self.guard_after = round(guard / framing.hop_duration)
        self.guard_before = min(self.guard_after, 1) if causal else self.guard_after
        self.look_ahead = self.guard_before + (self.smoothing - 1) // 2 if causal else None
        self.edges = EdgeNoise(spectrum, trust_edges, noise_context)
        self.vad = VoiceActivityDetector(
            spectrum, frication_threshold, snr_switch, causal, learnable
        )
        self.between_harmonics = TunnelNoise(framing) if tunnels else None
        register_tunable(self, "tunnel_bias", tunnel_bias, learnable)

    def forward(
        self,
        spectrum: Tensor,
        track: PitchTrack | None = None,
        audible: Tensor | None = None,
        waveform: Tensor | None = None,
        filters: Tensor | None = None,
        *,
        time: Timeline | None = None,
    ) -> NoiseEstimate:
        """The tunnels need the ``waveform`` and the ``filters`` that gave the spectrum."""
        if track is None:
            noise = self.edges(spectrum, audible)
            return NoiseEstimate(noise, noise)
        # What is not audible never counts, so only the smoothing needs to know the lengths.
        smoothing, time = time or Timeline(track.lengths), time or Timeline(None, self.memory)
        audible = valid_steps(spectrum, track.lengths) if audible is None else audible
        transient, activity = self._activity(spectrum, track, audible, time)
        tunnels = None
        if self.between_harmonics is not None:
            tunnels = self.between_harmonics(waveform, track, filters)
            tunnels = tunnels * 10 ** (self.tunnel_bias / 20)
        silent = activity.silent
        speech = (silent < 0.5) & audible
        guarded, ahead = self._near(speech, time), self.guard_before
        waiting = spectrum, audible, transient, activity, silent, speech, tunnels
        waiting = time.held("guard", waiting, ahead)
        spectrum, audible, transient, activity, silent, speech, tunnels = waiting
        known, time = silent * (speech | ~guarded), time.later(ahead)
        context = self.edges.context
        extrapolated = extrapolated_in(
            time.within("final"), spectrum, known * ~transient, audible, context
        )
        noise = extrapolated if tunnels is None else revise_noise(extrapolated, tunnels, activity)
        noise = smoothing.later(ahead).moving_average("smoothing", noise, self.smoothing)
        # What was kept out of the estimate is still no speech.
        foreign = torch.where(audible, (known > 0.5) & transient, activity.voiced < 0.5)[..., None]
        spectrum, foreign, extrapolated, activity = time.held(
            "smoothed", (spectrum, foreign, extrapolated, activity), (self.smoothing - 1) // 2
        )
        noise = torch.where(foreign, torch.maximum(noise, spectrum), noise)
        return NoiseEstimate(noise, extrapolated, activity)

    def _activity(
        self, spectrum: Tensor, track: PitchTrack, audible: Tensor, time: Timeline
    ) -> tuple[Tensor, Activity]:
        """The transient frames, and the VAD's decisions under a rough noise from the quiet ones."""
        voiced, energy = track.voiced, band_energy(spectrum, self.edges.weights)
        transient = transient_frames(energy, audible, self.edges.longest_transient, time)
        if time.memory is None:
            quiet = self.edges.with_pauses(self.edges.at_edges(energy, audible), voiced, transient)
        else:
            quiet = energy <= 2 * level_in_time(energy, time).noise
        rough = extrapolated_in(time.within("rough"), spectrum, quiet, audible, self.edges.context)
        return transient, self.vad(spectrum, rough, voiced, audible, time=time.within("vad"))

    def _near(self, speech: Tensor, time: Timeline) -> Tensor:
        before, after = self.guard_before, self.guard_after
        if not time.in_steps:
            return dilate(speech, before, after)
        return time.around("near", speech, after, before).unfold(1, before + after + 1, 1).any(-1)
