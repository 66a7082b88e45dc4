"""The gain that removes the noise, at any frequency: what `fbank-denoised` and `enhance` apply."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.gradients import Tunable, register_tunable
from torch_pitchasr.dsp.mel import MelFilterBank, interpolation_weights
from torch_pitchasr.dsp.padding import centred, moving_average, weighted_mean
from torch_pitchasr.frontends.learned import LearnedMaskFrontend, LearnedSettings
from torch_pitchasr.masks.snr import soft_mask
from torch_pitchasr.noise.extrapolation import extrapolate_noise
from torch_pitchasr.noise.snr import local_snr
from torch_pitchasr.pitch import PitchTrack

_HIGH_CHANNELS, _HIGH_CONTEXT = 6, 40
LEAST_GAIN = 0.02


class Denoiser(nn.Module):
    """Magnitude gains in (0, 1] at ``frequencies``, for each frame of ``framing``.

    Up to 4 kHz they are the mask network's estimate of the speech's share. Above, where there is
    little pitch to go by, they follow the SNR over the noise of the VAD's silent frames. Each is
    ``sigmoid(slope * (logit - threshold)) ** strength``.
    """

    interpolation: Tensor
    threshold: Tensor
    slope: Tensor
    strength: Tensor

    def __init__(
        self,
        framing: Framing,
        frequencies: Tensor,
        strength: float = 1.0,
        threshold: Tunable = 0.0,
        slope: Tunable = 1.0,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        sample_rate = framing.sample_rate
        if sample_rate < 8000:
            raise ValueError(f"denoising needs at least 8000 Hz, not {sample_rate}")
        self.framing = framing
        settings = LearnedSettings(sample_rate=sample_rate, hop_duration=framing.hop_duration)
        self.analysis = LearnedMaskFrontend(settings)
        self.analysis.tracker = None  # The track comes from the caller.
        known, self.high_bank = self.analysis.bank.frequencies, None
        if sample_rate >= 10_000:
            self.high_bank = MelFilterBank(
                sample_rate, self.analysis.spectrogram.n_fft, _HIGH_CHANNELS, 3700
            )
            known = torch.cat([known, self.high_bank.frequencies])
        self.register_buffer(
            "interpolation", interpolation_weights(known, frequencies), persistent=False
        )
        for name, value in ("threshold", threshold), ("slope", slope), ("strength", strength):
            register_tunable(self, name, value, learnable)

    def forward(self, waveform: Tensor, track: PitchTrack) -> Tensor:
        """``track`` is the waveform's, on the same frames, and gives the lengths."""
        front, hop = self.analysis, self.framing.hop_length
        # The network knows its own frame length, so those frames are laid around the same centres.
        extra = front.framing.frame_length - self.framing.frame_length
        samples = (track.lengths - 1) * hop + self.framing.frame_length
        waveform = centred(waveform, samples)
        waveform = pad(waveform, (extra // 2, extra - extra // 2))
        signal = front.condition(waveform, (track.lengths - 1) * hop + front.framing.frame_length)
        magnitude = front.spectrogram(signal.waveform)
        cues, estimate = front.cues(magnitude, signal, track)
        logits = front.refine(cues, signal.lengths).speech_share
        if self.high_bank is not None:
            high, silent = self.high_bank(magnitude), estimate.activity.silent * signal.audible
            noise = extrapolate_noise(high, silent, signal.audible, _HIGH_CONTEXT)
            noise = moving_average(noise, signal.lengths, 15)
            snr = local_snr(moving_average(high, signal.lengths, 3), noise).clamp(-12, 30)
            # Where the network leaves the pauses alone, the recording is clean: do the same here.
            in_pauses = weighted_mean(logits[..., -4:].mean(-1, keepdim=True), silent)
            logits = torch.cat([logits, torch.maximum(0.2 * snr, in_pauses)], -1)
        gain = soft_mask(logits @ self.interpolation, self.threshold, self.slope)
        return (LEAST_GAIN + (1 - LEAST_GAIN) * gain) ** self.strength
