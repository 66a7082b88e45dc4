"""Checks on what callers pass to a front end or tracker."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.submodule import HALVES

FULL_SCALE = 32768.0
"""The published floors assume samples on the 16-bit scale."""
WRONG_SCALE = "the samples are far outside [-1, 1]; divide floats on the 16-bit scale by 32768"
LOUDEST = 32.0  # Mixing and resampling overshoot full scale, but never by 30 dB.


def as_float(waveform: Tensor) -> Tensor:
    """Float32 or float64 samples. int16 is scaled to [-1, 1]; other integers are ambiguous."""
    if not isinstance(waveform, Tensor):
        raise TypeError(f"waveform must be a torch.Tensor, not {type(waveform).__name__}")
    if waveform.dtype == torch.int16:
        return waveform / FULL_SCALE
    if not waveform.is_floating_point():
        raise TypeError(
            f"the full scale of {waveform.dtype} samples is ambiguous; pass floats in [-1, 1]"
        )
    return waveform if waveform.dtype == torch.float64 else waveform.float()


def check_batch(
    waveform: Tensor, lengths: Tensor | None, framing: Framing, sample_rate: int | None = None
) -> tuple[Tensor, Tensor | None]:
    """A batch of at least one frame as floats, and ``lengths`` that fit it, on its device."""
    waveform = as_float(waveform)
    shape = tuple(waveform.shape)
    if sample_rate not in (None, framing.sample_rate):
        raise ValueError(
            f"the audio is at {sample_rate} Hz and the module at {framing.sample_rate} Hz: "
            f"build it with sample_rate={sample_rate}, or resample"
        )
    if len(shape) != 2:
        fix = "use waveform[None]" if len(shape) < 2 else "average the channels or choose one"
        raise ValueError(f"waveform must be (batch, samples), not {shape}: {fix}")
    if shape[0] == 0 or shape[1] == 0:
        raise ValueError(f"the audio is empty: its shape is {shape}")
    if shape[1] < framing.frame_length:
        hint = "; if this is (samples, channels), transpose it" if shape[0] > shape[1] else ""
        raise ValueError(
            f"the audio is shorter than one frame: {shape[1]} samples, where a frame takes "
            f"{framing.frame_length} at {framing.sample_rate} Hz{hint}"
        )
    if lengths is None:
        return waveform, None
    lengths = torch.as_tensor(lengths)
    if lengths.shape != shape[:1] or lengths.is_floating_point():
        raise ValueError(
            f"lengths must hold one whole number of samples for each of the {shape[0]} items, "
            f"not {lengths.dtype} of shape {tuple(lengths.shape)}"
        )
    if is_readable(lengths) and (longest := int(lengths.max())) > shape[1]:
        raise ValueError(
            f"item {int(lengths.argmax())} has length {longest}, but {shape[1]} samples"
        )
    # Values on a device cannot be checked without waiting for it, so they are made harmless.
    return waveform, lengths.to(waveform.device).long().clamp(0, shape[1])


def is_readable(tensor: Tensor) -> bool:
    """Whether its values can be had without a wait, and without being baked into a program."""
    return tensor.device.type == "cpu" and not torch.compiler.is_compiling() and not is_fake(tensor)


def check_scale(waveform: Tensor) -> None:
    """Refuse floats on the 16-bit scale, if they are on the host.

    An assertion on a GPU would end its context, and any other check would wait for it.
    """
    if is_readable(waveform) and waveform.detach().abs().amax() > LOUDEST:
        raise RuntimeError(WRONG_SCALE)


def like_input(result: Tensor, waveform: Tensor) -> Tensor:
    """Half-precision audio gets a half-precision result, for the model that follows."""
    return result.to(waveform.dtype) if waveform.dtype in HALVES else result


def full_precision(tensor: Tensor) -> AbstractContextManager[object]:
    """Suspend autocast: spectra span more than half precision can hold."""
    kind = tensor.device.type
    if kind == "meta" or not (torch.compiler.is_compiling() or torch.is_autocast_enabled(kind)):
        return nullcontext()
    return torch.autocast(kind, enabled=False)
