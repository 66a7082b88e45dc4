"""The enhancer's work on every bin. Spectra are ``(batch, frames, 2, bins)``, real parts first."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_pitchasr.kernels.constants import TINY_POWER
from torch_pitchasr.kernels.dispatch import forward_kernel


def inner(first: Tensor, second: Tensor) -> Tensor:
    """``Re(first * conj(second))``."""
    return torch.addcmul(first[:, :, 0] * second[:, :, 0], first[:, :, 1], second[:, :, 1])


@forward_kernel("cpu")
def a_period_apart(samples: Tensor, starts: Tensor, periods: Tensor, window: Tensor) -> Tensor:
    """For each of the ``starts``, the mean of the frames a period earlier and later, windowed."""
    offsets = torch.arange(len(window), device=samples.device)
    earlier, later = (
        samples.gather(1, ((starts + shift)[..., None] + offsets).flatten(1))
        for shift in (-periods, periods)
    )
    return torch.lerp(earlier, later, 0.5).unflatten(1, (-1, len(window))) * window


@forward_kernel("cpu")
def coherence_of(spectrum: Tensor, periodic: Tensor, power: Tensor, voicing: Tensor) -> Tensor:
    """Up to each frame's ``voicing`` where the two are alike. ``power`` is that of the first."""
    both = power + inner(periodic, periodic) + TINY_POWER
    return inner(spectrum, periodic) / both * (2 * voicing)


@forward_kernel("cpu")
def combed(spectrum: Tensor, periodic: Tensor, comb: Tensor, gain: Tensor) -> Tensor:
    """So far towards the periodic one, under the gain, as ``(batch, frames, bins, 2)``."""
    return (torch.lerp(spectrum, periodic, comb[:, :, None]) * gain[:, :, None]).mT.contiguous()


@forward_kernel("cpu")
def trusted_cues(
    gates: Tensor,
    spread: Tensor,
    around: Tensor,
    fine_snr: Tensor,
    harmonics: Tensor,
    coherence: Tensor,
) -> tuple[Tensor, Tensor]:
    """The logits of the comb and of the gain, ``(batch, frames, bins)`` like the last three cues.

    Args:
        gates: ``(batch, frames, 9, bands)``: the comb's, a logit to start from, and one a cue.
        spread: ``(bands, bins)``.
        around: The spectrum's peaks, with two or more further frames at each end.
    """
    # As a view the gates would make a small product for each frame.
    comb, logits, *trust = torch.unbind(gates.contiguous() @ spread, 2)
    two_before, before, peaks, after, two_after = (
        around.narrow(1, k, gates.shape[1]) for k in range(5)
    )
    beside = pad(peaks, (1, 1))
    neighbours = before + after, two_before + two_after, beside[..., :-2] + beside[..., 2:]
    cues = 2 * peaks, 2 * fine_snr, *neighbours, harmonics, coherence
    for gate, cue in zip(trust, cues, strict=True):
        logits = logits.addcmul(gate, cue)
    return comb, logits
