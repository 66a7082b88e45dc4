"""Cepstra and their mean normalisation."""

from torch import Tensor
from torchaudio.functional import create_dct

from torch_pitchasr.dsp.padding import valid_steps, weighted_mean
from torch_pitchasr.dsp.stage import Stage


def cepstra(log_spectrum: Tensor, basis: Tensor) -> Tensor:
    """Project ``(..., channels)`` on a ``(channels, coefficients)`` cosine basis."""
    return log_spectrum @ basis


def normalize_mean(features: Tensor, weights: Tensor) -> Tensor:
    """Subtract each item's mean over time, taken under the ``(batch, frames)`` weights."""
    return features - weighted_mean(features, weights)


class Cepstra(Stage):
    """C0 to C(n_cepstra - 1) of a log spectrum, by the orthonormal DCT-II.

    >>> Cepstra(23, 13)(torch.randn(2, 97, 23)).shape
    torch.Size([2, 97, 13])
    """

    look_ahead, fixed = 0, ("n_channels",)
    basis: Tensor

    def __init__(self, n_channels: int = 23, n_cepstra: int = 13) -> None:
        super().__init__()
        if not 1 <= n_cepstra <= n_channels:
            raise ValueError(f"{n_channels} channels cannot give {n_cepstra} cepstra")
        self.register_buffer("basis", create_dct(n_cepstra, n_channels, "ortho"), persistent=False)

    def forward(self, log_spectrum: Tensor) -> Tensor:
        return cepstra(log_spectrum, self.basis)


class MeanNormalization(Stage):
    """``(batch, frames, channels)`` less its mean over the ``audible`` frames, or over all.

    >>> MeanNormalization()(torch.tensor([[[1.0], [3.0]]])).flatten()
    tensor([-1.,  1.])
    """

    def forward(
        self, features: Tensor, lengths: Tensor | None = None, audible: Tensor | None = None
    ) -> Tensor:
        return normalize_mean(
            features, valid_steps(features, lengths) if audible is None else audible
        )
