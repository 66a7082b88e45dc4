"""Excitation and the time-varying filter that all three vocoders speak through."""

import math

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from torch_pitchasr.dsp.framing import overlap_add
from torch_pitchasr.dsp.groups import in_groups
from torch_pitchasr.kernels.precision import in_float64


def pulse_train(f0: Tensor, hop_length: int, sample_rate: int) -> Tensor:
    """All harmonics under the Nyquist frequency, in phase, with the density of unit white noise.

    ``f0`` is ``(batch, frames)`` and positive. The sum has a closed form, so pulses fall between
    samples and the result is differentiable in F0.
    """
    cycles = interpolate(f0[:, None], scale_factor=hop_length, mode="linear")[:, 0] / sample_rate
    turns = in_float64(cycles).cumsum(-1)
    phase = (turns - turns.detach().round()).to(f0)
    harmonics = 0.5 / cycles - 1
    whole = harmonics.detach().floor()
    total = (whole + 0.5) * torch.sinc((2 * whole + 1) * phase) / torch.sinc(phase) - 0.5
    fading = (harmonics - whole) * torch.cos(2 * math.pi * (whole + 1) * phase)
    return 2 * cycles.sqrt() * (total + fading)


def minimum_phase(log_magnitude: Tensor) -> Tensor:
    """The phase of the minimum-phase filter with this log magnitude, through its cepstrum."""
    cepstrum = torch.fft.irfft(log_magnitude)
    size = cepstrum.shape[-1]
    return 2 * torch.fft.rfft(cepstrum[..., : size // 2], size).imag


def filter_excitation(
    pulses: Tensor,
    noise: Tensor,
    noise_share: Tensor,
    log_magnitude: Tensor,
    phase: Tensor,
    hop_length: int,
) -> Tensor:
    """Mix the two sources by ``noise_share`` of the power and filter them, frame by frame.

    The sources are ``(batch or 1, frames * hop_length)`` and the rest ``(batch, frames, bins)``.
    """
    n_fft, lead = 2 * log_magnitude.shape[-1] - 2, hop_length // 2
    window = torch.hann_window(2 * hop_length, dtype=pulses.dtype, device=pulses.device)

    def spectra(pieces: Tensor, share: Tensor) -> Tensor:
        # Room in front, since mixing is a zero-phase filter.
        padded = pad(pieces * window, (hop_length, n_fft - 3 * hop_length))
        return torch.view_as_real(torch.fft.rfft(padded)) * (share + 1e-8).sqrt()[..., None]

    def filtered(
        log_magnitude: Tensor, phase: Tensor, share: Tensor, pulses: Tensor, noise: Tensor
    ) -> Tensor:
        excitation = torch.view_as_complex(spectra(pulses, 1 - share) + spectra(noise, share))
        gain = log_magnitude.exp()
        return torch.fft.irfft(excitation * torch.complex(gain * phase.cos(), gain * phase.sin()))

    sources = (
        pad(source, (lead, hop_length - lead)).unfold(-1, 2 * hop_length, hop_length)
        for source in (pulses, noise)
    )
    frames = in_groups(filtered, log_magnitude, phase, noise_share, *sources, dim=1)
    return overlap_add(frames, hop_length).narrow(1, hop_length + lead, pulses.shape[1])
