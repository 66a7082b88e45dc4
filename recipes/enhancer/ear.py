"""How far apart two waveforms are to the encoder of whisper-tiny. It needs no transcript."""

import torch
from torch import Tensor
from torch.nn.functional import mse_loss

import torch_pitchasr as pa
from recipes.broad.pool import RATE
from torch_pitchasr.dsp.framing import overlap_add
from torch_pitchasr.features.whisper import WhisperLogarithm, WhisperSpectrum
from torch_pitchasr.masks.denoising_network import Suppression
from torch_pitchasr.pretrained.whisper import encoded

_LEVEL, _FAINT_NOISE = 0.05, 3e-3
"""The first brings a voice of power 1 to a usual level. The second lies 50 dB under it."""


class WhisperEar:
    def __init__(self, bfloat16: bool = False) -> None:
        from transformers import WhisperModel

        model = WhisperModel.from_pretrained("openai/whisper-tiny")
        self.encoder = model.encoder.eval().requires_grad_(False)
        self.spectrum = WhisperSpectrum(pa.nn.Framing(RATE, 0.025, center=True))
        self.logarithm, self.bfloat16 = WhisperLogarithm(), bfloat16

    def distance(self, made: Tensor, wanted: Tensor) -> Tensor:
        return mse_loss(self._heard(made), self._heard(wanted))

    def _heard(self, waveform: Tensor) -> Tensor:
        log_mels = self.logarithm(self.spectrum(waveform))
        with torch.autocast("cpu", torch.bfloat16, enabled=self.bfloat16):
            return encoded(self.encoder, log_mels).float()

    def through(
        self, enhancer: pa.Enhancer, found: Suppression, noisy: Tensor, clean: Tensor
    ) -> Tensor:
        """From the speech with the share of the noise that the enhancer always leaves."""
        hop = enhancer.framing.hop_length
        made = overlap_add(enhancer.kept_frames(found), hop)
        whole = slice(2 * hop, made.shape[1] - 2 * hop)  # Fewer frames cover the ends.
        wanted = torch.lerp(clean, noisy, enhancer.denoiser.least)[:, whole]
        hiss = _FAINT_NOISE * torch.randn_like(wanted)  # Or digital silence would be half the loss.
        return self.distance(_LEVEL * (made[:, whole] + hiss), _LEVEL * (wanted + hiss))
