"""How far apart two waveforms are to a frozen recogniser's encoder. It needs no transcript."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor
from torch.nn.functional import layer_norm, mse_loss

import torch_pitchasr as pa
from recipes.broad.pool import RATE
from recipes.enhancer.listener import rendered
from torch_pitchasr.features.whisper import WhisperLogarithm, WhisperSpectrum
from torch_pitchasr.masks.denoising_network import Suppression
from torch_pitchasr.pretrained.whisper import encoded

_LEVEL, _FAINT_NOISE = 0.05, 3e-3
"""The first brings a voice of power 1 to a usual level. The second lies 50 dB under it."""


class Ear(ABC):
    seconds: float
    """How much of a batch it hears, for it is slower than the enhancer."""

    def __init__(self, bfloat16: bool) -> None:
        self.precision = torch.autocast("cpu", torch.bfloat16, enabled=bfloat16)

    @abstractmethod
    def heard(self, waveform: Tensor) -> Tensor: ...

    def distance(self, made: Tensor, wanted: Tensor) -> Tensor:
        return mse_loss(self.heard(made).float(), self.heard(wanted).float())

    def through(
        self, enhancer: pa.Enhancer, found: Suppression, noisy: Tensor, clean: Tensor
    ) -> Tensor:
        """From the speech with the share of the noise that the enhancer always leaves."""
        count = max(1, round(self.seconds * RATE / noisy.shape[1]))
        made, whole = rendered(enhancer, Suppression._make(part[:count] for part in found))
        wanted = torch.lerp(clean, noisy, enhancer.denoiser.least)[:count, whole]
        hiss = _FAINT_NOISE * torch.randn_like(wanted)  # Or digital silence would be half the loss.
        return self.distance(_LEVEL * (made + hiss), _LEVEL * (wanted + hiss))


class WhisperEar(Ear):
    seconds = 12

    def __init__(self, bfloat16: bool = False) -> None:
        from transformers import WhisperModel

        super().__init__(bfloat16)
        model = WhisperModel.from_pretrained("openai/whisper-tiny")
        self.encoder = model.encoder.eval().requires_grad_(False)
        self.spectrum = WhisperSpectrum(pa.nn.Framing(RATE, 0.025, center=True))
        self.logarithm = WhisperLogarithm()

    def heard(self, waveform: Tensor) -> Tensor:
        log_mels = self.logarithm(self.spectrum(waveform))
        with self.precision:
            return encoded(self.encoder, log_mels)


class Wav2Vec2Ear(Ear):
    """The lowest five of its twelve layers."""

    seconds = 7

    def __init__(self, bfloat16: bool = False) -> None:
        from transformers import Wav2Vec2Model

        super().__init__(bfloat16)
        self.model = Wav2Vec2Model.from_pretrained("facebook/wav2vec2-base-960h")
        self.model.eval().requires_grad_(False)
        del self.model.encoder.layers[5:]

    def heard(self, waveform: Tensor) -> Tensor:
        normalized = layer_norm(waveform, waveform.shape[1:], eps=1e-7)
        with self.precision:
            return self.model(normalized).last_hidden_state
