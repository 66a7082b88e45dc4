"""A gammatone filter bank, its rate map and its correlogram (thesis 3.1.2 and 3.3)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.gradients import safe_sqrt
from torch_pitchasr.dsp.spectrum import fft_size
from torch_pitchasr.dsp.stage import Stage
from torch_pitchasr.kernels.recursion import one_pole

LOG_COCHLEAGRAM_FLOOR = -6.2
_EAR_Q, _MIN_BANDWIDTH = 9.26449, 24.7
_SMOOTHING_SECONDS, _RESPONSE_SECONDS = 0.008, 0.064


def erb(frequency: Tensor) -> Tensor:
    """The equivalent rectangular bandwidth of the ear's filter, in hertz."""
    return frequency / _EAR_Q + _MIN_BANDWIDTH


def erb_frequencies(f_min: float, f_max: float, count: int) -> Tensor:
    """Centre frequencies evenly spaced on the ERB scale."""
    corner = _EAR_Q * _MIN_BANDWIDTH
    return torch.linspace(math.log(f_min + corner), math.log(f_max + corner), count).exp() - corner


def gammatone_responses(frequencies: Tensor, sample_rate: int, taps: int) -> Tensor:
    """Complex fourth-order impulse responses ``(channels, taps)``.

    The real part is the gammatone with unit gain at its centre, and the modulus of the output is
    its envelope.
    """
    time = torch.arange(taps, dtype=torch.float64) / sample_rate
    centre, decay = (
        2 * math.pi * f.double()[:, None] for f in (frequencies, 1.019 * erb(frequencies))
    )
    return torch.polar(
        time**3 * torch.exp(-decay * time) * decay**4 / (3 * sample_rate), centre * time
    )


def correlogram(
    channels: Tensor, framing: Framing, lags: Tensor, longest: int
) -> tuple[Tensor, Tensor]:
    """Each channel's autocorrelation at its frame's lag, and at lag 0 over the same samples.

    ``channels`` is ``(batch, channels, samples)`` and ``lags`` is ``(batch, frames)``, in samples
    up to ``longest``. Both results are ``(batch, frames, channels)``.
    """
    size, hop = framing.frame_length, framing.hop_length
    padded = pad(channels, (longest, longest))
    # Selecting rows copies each window in one piece, which indexing does not.
    windows = padded.flatten().unfold(0, size, 1)
    rows = torch.arange(0, padded.numel(), padded.shape[2], device=lags.device)
    # Half of the lag to each side keeps the pairs centred on the frame.
    starts = torch.arange(lags.shape[1], device=lags.device) * hop + longest - lags // 2
    places = rows.view(channels.shape[0], 1, -1) + torch.stack([starts, starts + lags])[..., None]
    early, late = windows.index_select(0, places.flatten()).unflatten(0, places.shape)
    norms = [torch.linalg.vector_norm(part, dim=-1) for part in (early, late)]
    return torch.linalg.vecdot(early, late), (norms[0].square() + norms[1].square()) / 2


class GammatoneBank(nn.Module):
    """Waveforms to the real and imaginary outputs, each ``(batch, channels, samples)``."""

    frequencies: Tensor
    transfer: Tensor

    def __init__(self, sample_rate: int, n_channels: int, f_min: float, f_max: float) -> None:
        super().__init__()
        frequencies = erb_frequencies(f_min, f_max, n_channels)
        self.taps = round(_RESPONSE_SECONDS * sample_rate)
        self.n_fft = fft_size(4 * self.taps)
        responses = gammatone_responses(frequencies, sample_rate, self.taps)
        transfer = torch.view_as_real(torch.fft.fft(responses, self.n_fft))
        self.register_buffer("frequencies", frequencies, persistent=False)
        self.register_buffer("transfer", transfer.to(frequencies.dtype), persistent=False)

    def forward(self, waveform: Tensor) -> tuple[Tensor, Tensor]:
        # Overlap-save in blocks of a fixed size, so that rounding does not depend on the batch.
        step = self.n_fft - self.taps
        # An exported program refuses a size of 1, so it always has a second block.
        margin = 2 * step if torch.compiler.is_compiling() else step
        blocks = pad(waveform, (self.taps, margin)).unfold(-1, self.n_fft, step)
        spectra = torch.fft.fft(blocks)[:, None] * torch.view_as_complex(self.transfer)[:, None]
        outputs = torch.view_as_real(torch.fft.ifft(spectra))[..., self.taps :, :]
        real, imag = (part.flatten(2)[..., : waveform.shape[-1]] for part in outputs.unbind(-1))
        return real, imag


class Cochlear(NamedTuple):
    spectrum: Tensor
    """``(batch, frames, channels)``: the rate map."""
    outputs: Tensor
    """``(batch, channels, samples)``: what the filters give."""


class Cochleagram(Stage):
    """The envelopes of fourth-order gammatone filters, smoothed over 8 ms and read each frame.

    >>> Cochleagram(Framing(8000))(torch.randn(2, 8000)).spectrum.shape
    torch.Size([2, 97, 23])
    """

    log_floor, fixed = LOG_COCHLEAGRAM_FLOOR, ("n_channels", "f_min", "f_max")

    def __init__(
        self,
        framing: Framing,
        n_channels: int = 23,
        f_min: float = 100.0,
        f_max: float | None = None,
    ) -> None:
        super().__init__()
        if framing.center:
            raise ValueError("a cochleagram cannot centre its frames")
        self.framing = framing
        f_max = f_max or 0.46 * framing.sample_rate
        self.bank = GammatoneBank(framing.sample_rate, n_channels, f_min, f_max)
        self.pole = math.exp(-1 / (_SMOOTHING_SECONDS * framing.sample_rate))
        # Read late in the frame, since filtering and smoothing delay the envelope.
        self.moment = min(
            framing.frame_length // 2 + framing.samples(0.011), framing.frame_length - 1
        )

    @property
    def frequencies(self) -> Tensor:
        return self.bank.frequencies

    @property
    def widths(self) -> Tensor:
        return torch.ones_like(self.frequencies)

    def plain(self, waveform: Tensor) -> Tensor:
        return self(waveform).spectrum

    def forward(self, waveform: Tensor) -> Cochlear:
        real, imag = self.bank(waveform)
        smoothed = one_pole(safe_sqrt((real * real).addcmul_(imag, imag)), self.pole)
        rates = self.framing.split(smoothed)[..., self.moment] * (1 - self.pole)
        return Cochlear(rates.transpose(1, 2), real)
