"""Noise removed from a waveform, for listeners and for recognisers that take only audio."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_pitchasr.dsp.boundary import FullPrecision, check_batch, full_precision, like_input
from torch_pitchasr.dsp.framing import Framing, overlap_add, whole_hops
from torch_pitchasr.dsp.hum import remove_hum
from torch_pitchasr.dsp.memory import memory_of
from torch_pitchasr.dsp.packaged import LATEST, Weights
from torch_pitchasr.dsp.padding import (
    centred,
    extend_edges,
    full_lengths,
    weighted_mean,
    zero_padding,
)
from torch_pitchasr.dsp.spectrum import fft_size
from torch_pitchasr.masks.denoiser import ATTENUATION, Suppressor, is_first_generation
from torch_pitchasr.masks.denoising_network import DenoisingNetwork
from torch_pitchasr.pitch import DEFAULT_TRACKER, pitch_tracker
from torch_pitchasr.pitch.base import track_with

_OVERLAP = 2
"""Hops by which a frame overlaps the next. As many frames cover the first samples."""


class Enhancer(FullPrecision):
    """Waveform in, waveform out, at the same rate and length.

    Args:
        strength: The exponent of the gain: 0 changes nothing, and more removes more noise and more
            of the speech.
        tracker: A tracker's name, or your own module that gives a ``PitchTrack``.
        learnable: Make the strength, and the gain's threshold and slope, parameters.
        attenuation: The most that is taken off, in decibels. The default suits recognisers, and 40
            suits listeners.
        causal: Look at most 60 ms ahead, so that a :class:`~torch_pitchasr.Stream` can run it.
        weights: ``v1`` is the enhancer of release 0.1.0, which has neither of those two settings.

    >>> Enhancer(16000)(torch.randn(1, 12345) / 10).shape
    torch.Size([1, 12345])
    """

    name = "the enhancer"

    def __init__(
        self,
        sample_rate: int = 16000,
        strength: float = 1.0,
        tracker: str | nn.Module = DEFAULT_TRACKER,
        learnable: bool = False,
        *,
        attenuation: float = ATTENUATION,
        causal: bool = False,
        weights: Weights = LATEST,
    ) -> None:
        super().__init__()
        if not 0 <= strength <= 10:
            raise ValueError(f"strength lies between 0 and 10, which {strength} does not")
        self.sample_rate, self.causal = sample_rate, causal
        self.settings: dict[str, Any] = {"strength": strength, "attenuation": attenuation}
        self.settings["learnable"] = learnable
        self.chosen_tracker = tracker if isinstance(tracker, str) else None
        self._build(tracker, weights)

    def _build(self, tracker: str | nn.Module, weights: Weights) -> None:
        rate, first_generation = self.sample_rate, weights == "v1"
        if first_generation and self.causal:
            raise ValueError("the v1 weights need the whole recording")
        duration = (1 + _OVERLAP) * Framing(rate).hop_length / rate
        self.framing = Framing(rate) if first_generation else Framing(rate, duration)
        self.memory = memory_of(self.framing, self.causal)
        own: dict[str, Any] = {"weights": "v1"} if first_generation and tracker == "neural" else {}
        if isinstance(tracker, str):
            tracker = pitch_tracker(tracker, **vars(self.framing), causal=self.causal, **own)
        self.tracker = tracker
        frequencies = torch.fft.rfftfreq(fft_size(self.framing.frame_length), 1 / rate)
        self.denoiser = Suppressor(self.framing, frequencies, weights=weights, **self.settings)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        first, before = is_first_generation(state, f"{prefix}denoiser."), self.denoiser
        if first is not None and first != (before.network is None):
            self._build(self.chosen_tracker or self.tracker, "v1" if first else LATEST)
            self.to(before.strength).train(self.training)
            for name in "threshold", "slope", "strength":  # An optimiser may hold them already.
                setattr(self.denoiser, name, getattr(before, name))
        super()._load_from_state_dict(state, prefix, *rest)

    @property
    def look_ahead(self) -> int:
        """Whole hops that must follow a hop before it is finished, when the enhancer is causal."""
        return _OVERLAP + max(
            getattr(self.tracker, "look_ahead", None) or 0, DenoisingNetwork.look_ahead
        )

    def forward(
        self, waveform: Tensor, lengths: Tensor | None = None, *, sample_rate: int | None = None
    ) -> Tensor:
        """``(batch, samples)``. ``sample_rate``, if given, is checked against the module's."""
        samples, lengths = check_batch(waveform, lengths, self.framing, sample_rate)
        samples = zero_padding(samples, lengths)
        with full_precision(samples):
            # The noise is never taken off altogether, so that share of the input passes as it is.
            passing = self.denoiser.least**self.denoiser.strength
            filtered = self._in_bands if self.denoiser.network is None else self._in_bins
            enhanced = passing * samples + filtered(
                self._centred(samples, lengths), lengths, passing
            )
        return like_input(zero_padding(enhanced, lengths), waveform)

    def _centred(self, samples: Tensor, lengths: Tensor | None) -> Tensor:
        if not self.causal:
            return centred(samples, lengths)
        hop, size = self.framing.hop_length, samples.shape[1]
        means = whole_hops(samples, hop).mean(-1)
        ends = hop * torch.arange(1, means.shape[1] + 1, device=means.device)
        offset = weighted_mean(means, ends <= full_lengths(samples, lengths)[:, None], self.memory)
        return zero_padding(samples - offset.repeat_interleave(hop, 1)[:, :size], lengths)

    def _in_bins(self, samples: Tensor, lengths: Tensor | None, passing: Tensor) -> Tensor:
        assert self.denoiser.network is not None
        hop, window = self.framing.hop_length, self.denoiser.network.window
        margins = _OVERLAP * hop, (1 + _OVERLAP) * hop - 1
        # The window leaks 60 Hz over the lowest harmonics. 50 Hz falls between its side lobes.
        padded = pad(zero_padding(remove_hum(samples, self.framing), lengths), margins)
        lengths = None if lengths is None else lengths + sum(margins)
        track = track_with(self.tracker, self.framing, padded, lengths)
        spectrum, periodic, logits, comb = self.denoiser.suppress(padded, track, self.memory)
        combed = torch.lerp(
            spectrum, periodic, (comb * self.denoiser.strength.clamp_max(1))[:, :, None]
        )
        kept = combed * (self.denoiser.gain(logits) - passing)[:, :, None]
        frames = torch.fft.irfft(torch.complex(kept[:, :, 0], kept[:, :, 1]), len(window))
        return overlap_add(frames * (window / 1.5), hop).narrow(1, margins[0], samples.shape[1])

    def _in_bands(self, samples: Tensor, lengths: Tensor | None, passing: Tensor) -> Tensor:
        assert self.denoiser.analysis is not None
        size, hop = self.framing.frame_length, self.framing.hop_length
        track = track_with(self.tracker, self.framing, samples, lengths)
        n_fft, extra = fft_size(size), -(-size // hop)
        framed = centred(samples, self.framing.span(track.lengths))
        gain = self.denoiser.gain(self.denoiser.analysis(framed, track)) - passing
        # Further frames, with the nearest gain, cover the samples at both ends.
        gain = extend_edges(gain, track.lengths, extra, extra)
        window = torch.hann_window(size, dtype=samples.dtype, device=samples.device).sqrt()
        frames = self.framing.split(pad(samples, (extra * hop, extra * hop))) * window
        filtered = torch.fft.irfft(torch.fft.rfft(frames, n_fft) * gain, n_fft)[..., :size]
        coverage = overlap_add(window.square().expand_as(frames[:1]), hop).clamp_min(1e-3)
        return (overlap_add(filtered * window, hop) / coverage).narrow(
            1, extra * hop, samples.shape[1]
        )
