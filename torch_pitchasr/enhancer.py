"""Noise removed from a waveform, for recognisers that take only audio."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_pitchasr.dsp.boundary import FullPrecision, check_batch, full_precision, like_input
from torch_pitchasr.dsp.framing import Framing, overlap_add
from torch_pitchasr.dsp.padding import extend_edges, mean_sample, zero_padding
from torch_pitchasr.dsp.spectrum import fft_size
from torch_pitchasr.frontends.denoiser import LEAST_GAIN, Denoiser
from torch_pitchasr.pitch import DEFAULT_TRACKER, pitch_tracker


class Enhancer(FullPrecision):
    """Waveform in, waveform out, at the same rate and length.

    Args:
        strength: The exponent of the gain: 0 changes nothing, and more removes more noise and more
            of the speech.
        learnable: Make the strength, and the gain's threshold and slope, parameters.

    >>> Enhancer(16000)(torch.randn(1, 12345) / 10).shape
    torch.Size([1, 12345])
    """

    window: Tensor

    def __init__(
        self,
        sample_rate: int = 16000,
        strength: float = 1.0,
        tracker: str = DEFAULT_TRACKER,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        if not 0 <= strength <= 10:
            raise ValueError(f"strength lies between 0 and 10, which {strength} does not")
        self.sample_rate = sample_rate
        self.framing = Framing(sample_rate)
        self.n_fft = fft_size(self.framing.frame_length)
        self.tracker = pitch_tracker(tracker, sample_rate)
        frequencies = torch.fft.rfftfreq(self.n_fft, 1 / sample_rate)
        self.denoiser = Denoiser(self.framing, frequencies, strength, learnable=learnable)
        self.register_buffer(
            "window", torch.hann_window(self.framing.frame_length).sqrt(), persistent=False
        )

    def forward(
        self, waveform: Tensor, lengths: Tensor | None = None, *, sample_rate: int | None = None
    ) -> Tensor:
        """``(batch, samples)``. ``sample_rate``, if given, is checked against the module's."""
        samples = zero_padding(check_batch(waveform, lengths, self.framing, sample_rate), lengths)
        offset = mean_sample(samples, lengths)
        samples = zero_padding(samples - offset, lengths)
        with full_precision(samples):
            track = self.tracker(samples, lengths)
            gain = self.denoiser(samples, track)
            # Further frames, with the nearest gain, cover the samples at both ends.
            extra, hop = (
                -(-self.framing.frame_length // self.framing.hop_length),
                self.framing.hop_length,
            )
            gain = extend_edges(gain, track.lengths, extra, extra)
            frames = self.framing.split(pad(samples, (extra * hop, extra * hop))) * self.window
            filtered = torch.fft.irfft(torch.fft.rfft(frames, self.n_fft) * gain, self.n_fft)
            summed = overlap_add(filtered[..., : len(self.window)] * self.window, hop)
            coverage = overlap_add(self.window.square().expand_as(frames[:1]), hop)
            enhanced = (summed / coverage.clamp_min(1e-3)).narrow(1, extra * hop, samples.shape[1])
            enhanced = enhanced + offset * LEAST_GAIN**self.denoiser.strength
        return like_input(zero_padding(enhanced, lengths), waveform)
