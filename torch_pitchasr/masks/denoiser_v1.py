"""The gain of release 0.1.0, in 23 bands, for the models that were trained on its results."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_pitchasr.dsp.conditioning import Conditioning
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.gradients import fix_tunables
from torch_pitchasr.dsp.mel import MelFilterBank, interpolation_weights
from torch_pitchasr.dsp.padding import moving_average, weighted_mean
from torch_pitchasr.features.spectra import MelSpectrum
from torch_pitchasr.masks.learned import LearnedMask
from torch_pitchasr.noise.estimator import NoiseEstimator
from torch_pitchasr.noise.extrapolation import extrapolate_noise
from torch_pitchasr.noise.snr import local_snr
from torch_pitchasr.pitch import PitchTrack

_HIGH_CHANNELS, _HIGH_CONTEXT = 6, 40


class BandSuppression(nn.Module):
    """The logit of the gain at ``frequencies``, for each frame of ``framing``.

    Up to 4 kHz it is the mask network's estimate of the speech's share. Above, where there is
    little pitch to go by, it follows the SNR over the noise of the VAD's silent frames.
    """

    interpolation: Tensor

    def __init__(self, framing: Framing, frequencies: Tensor) -> None:
        super().__init__()
        own = Framing(framing.sample_rate, hop_duration=framing.hop_duration)
        self.extra = own.frame_length - framing.frame_length
        self.conditioning, self.mel = Conditioning(own), MelSpectrum(own, f_max=4000.0)
        self.noise, self.refine = NoiseEstimator(self.mel), LearnedMask(self.mel, weights="v1")
        fix_tunables(self)
        known, self.high_bank = self.mel.frequencies, None
        if own.sample_rate >= 10_000:
            n_fft = self.mel.spectrogram.n_fft
            self.high_bank = MelFilterBank(own.sample_rate, n_fft, _HIGH_CHANNELS, 3700)
            known = torch.cat([known, self.high_bank.frequencies])
        self.register_buffer("interpolation", interpolation_weights(known, frequencies), False)

    def forward(self, waveform: Tensor, track: PitchTrack) -> Tensor:
        # The network knows its own frame length, so those frames are laid around the same centres.
        waveform = pad(waveform, (self.extra // 2, self.extra - self.extra // 2))
        waveform, audible, *_ = self.conditioning(waveform, self.mel.framing.span(track.lengths))
        mel, bins, filters = self.mel(waveform)
        _, noise, activity = self.noise(mel, track, audible)
        logits = self.refine(mel, bins, filters, noise, waveform, track, audible).speech_share
        if self.high_bank is not None:
            high, silent = self.high_bank(bins), activity.silent * audible
            noise = extrapolate_noise(high, silent, audible, _HIGH_CONTEXT)
            noise = moving_average(noise, track.lengths, 15)
            snr = local_snr(moving_average(high, track.lengths, 3), noise).clamp(-12, 30)
            # Where the network leaves the pauses alone, the recording is clean: do the same here.
            in_pauses = weighted_mean(logits[..., -4:].mean(-1, keepdim=True), silent)
            logits = torch.cat([logits, torch.maximum(0.2 * snr, in_pauses)], -1)
        return logits @ self.interpolation
