"""The log-mels that OpenAI's Whisper hears."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad
from torchaudio.functional import melscale_fbanks

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.mel import FilterBank
from torch_pitchasr.dsp.padding import full_lengths, valid_steps
from torch_pitchasr.dsp.stage import Stage
from torch_pitchasr.kernels.magnitudes import power_of

RATE, _N_FFT = 16000, 400
_BINS = _N_FFT // 2 + 1
_LEAST_POWER, _DECADES = 1e-10, 8.0
_OFFSET = _SCALE = 4.0


class WhisperSpectrum(Stage):
    """The power under Slaney's mel filters to 8 kHz: ``(batch, samples // hop, n_mels)``.

    Each item is mirrored at both ends. At another rate it is nearly what resampling would give.

    >>> WhisperSpectrum(Framing(16000, 0.025, center=True))(torch.randn(2, 16000)).shape
    torch.Size([2, 100, 80])
    """

    bounded, fixed, can_do_without = False, ("n_mels",), ("sample_lengths",)
    window: Tensor

    def __init__(self, framing: Framing, n_mels: int = 80) -> None:
        super().__init__()
        if not framing.center or framing.frame_duration != _N_FFT / RATE or n_mels > 128:
            raise ValueError("Whisper has centred frames of 25 ms, and up to 128 mel channels")
        self.framing = framing
        weights = melscale_fbanks(_BINS, 0, RATE / 2, n_mels, RATE, "slaney", "slaney")
        self.bank = FilterBank(weights, RATE / _N_FFT)
        window = torch.hann_window(framing.frame_length) * (_N_FFT / framing.frame_length)
        self.register_buffer("window", window, persistent=False)

    def plain(self, waveform: Tensor) -> Tensor:
        return self(waveform).sqrt()

    def forward(self, waveform: Tensor, sample_lengths: Tensor | None = None) -> Tensor:
        size, hop = self.framing.frame_length, self.framing.hop_length
        first = -self.framing.overhang
        places = torch.arange(first, first + waveform.shape[1] + size - hop, device=waveform.device)
        last = full_lengths(waveform, sample_lengths)[:, None] - 1
        mirrored = waveform.gather(1, (last - (last - places.abs()).abs()).clamp_min(0))
        power = power_of(torch.fft.rfft(mirrored.unfold(1, size, hop) * self.window))
        return self.bank(pad(power, (0, _BINS - power.shape[-1])))


class WhisperLogarithm(Stage):
    """``(log10(power) + 4) / 4``, and no lower than 80 dB under the item's loudest point.

    >>> WhisperLogarithm()(torch.tensor([[[1.0, 1e-4, 0.0]]]))
    tensor([[[ 1.,  0., -1.]]])
    """

    can_do_without = ("lengths",)

    def forward(self, power: Tensor, lengths: Tensor | None = None) -> Tensor:
        logs = (power.clamp_min(_LEAST_POWER).log10() + _OFFSET) / _SCALE
        return torch.maximum(logs, silence_level(logs, lengths))


def silence_level(features: Tensor, lengths: Tensor | None) -> Tensor:
    """``(batch, 1, 1)``: what zeros after each item would give, as Whisper pads its audio."""
    least = (math.log10(_LEAST_POWER) + _OFFSET) / _SCALE
    loudest = features.amax(-1).where(valid_steps(features, lengths), least).amax(-1)
    return (loudest - _DECADES / _SCALE).clamp_min(least)[:, None, None]
