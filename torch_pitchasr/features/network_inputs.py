"""What the English model's network hears."""

import torch
from torch import Tensor

from torch_pitchasr.dsp.mel import MelFilterBank, floored_log
from torch_pitchasr.dsp.stage import Stage
from torch_pitchasr.features.spectra import BankedSpectrum
from torch_pitchasr.pitch.track import TYPICAL_F0, PitchTrack

_USUAL_LOG_MEL, _SPREAD = 2.0, 2.0


class NetworkInputs(Stage):
    """``n_mels`` log-mels of the whole band, the mask, the voicing, and F0 in octaves from 145 Hz.

    Each is scaled to about unit size. ``bins`` are those of ``spectrum``, whose own channels may
    stop lower. The result is ``(batch, frames, n_mels + mask's channels + 2)``.

    >>> mel, waveform = pa.nn.MelSpectrum(pa.nn.Framing(8000)), torch.randn(2, 8000)
    >>> track, mask = pa.pitch_tracker()(waveform), torch.rand(2, 97, 23)
    >>> NetworkInputs(mel, 30)(mel(waveform).bins, mask, track).shape
    torch.Size([2, 97, 55])
    """

    look_ahead = 0

    def __init__(self, spectrum: BankedSpectrum, n_mels: int = 48) -> None:
        super().__init__()
        self.bank = MelFilterBank(spectrum.framing.sample_rate, spectrum.spectrogram.n_fft, n_mels)

    def forward(self, bins: Tensor, mask: Tensor, track: PitchTrack) -> Tensor:
        log_mels = (floored_log(self.bank(bins)) - _USUAL_LOG_MEL) / _SPREAD
        octaves = (torch.where(track.f0 > 0, track.f0, TYPICAL_F0) / TYPICAL_F0).log2()
        return torch.cat([log_mels, mask, torch.stack([track.voicing, octaves], -1)], -1)
