"""Cepstra and their mean normalisation."""

from torch import Tensor, nn
from torchaudio.functional import create_dct

from torch_pitchasr.dsp.padding import valid_steps, weighted_mean


def cepstra(log_spectrum: Tensor, basis: Tensor) -> Tensor:
    """Project ``(..., channels)`` on a ``(channels, coefficients)`` cosine basis."""
    return log_spectrum @ basis


def normalize_mean(features: Tensor, weights: Tensor) -> Tensor:
    """Subtract each item's mean over time, taken under the ``(batch, frames)`` weights."""
    return features - weighted_mean(features, weights)


class Cepstra(nn.Module):
    """C0 to C(n_cepstra - 1), by the orthonormal DCT-II."""

    basis: Tensor

    def __init__(self, n_channels: int = 23, n_cepstra: int = 13) -> None:
        super().__init__()
        if not 1 <= n_cepstra <= n_channels:
            raise ValueError(f"{n_channels} channels cannot give {n_cepstra} cepstra")
        self.register_buffer("basis", create_dct(n_cepstra, n_channels, "ortho"), persistent=False)

    def forward(self, log_spectrum: Tensor) -> Tensor:
        return cepstra(log_spectrum, self.basis)


class MeanNormalization(nn.Module):
    def forward(
        self, features: Tensor, lengths: Tensor | None = None, counted: Tensor | None = None
    ) -> Tensor:
        """``counted``, ``(batch, frames)``, restricts the frames that make the mean."""
        valid = valid_steps(features, lengths)
        return normalize_mean(features, valid if counted is None else valid & counted)
