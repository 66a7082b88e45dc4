"""Checks on what callers pass to a front end or tracker. They read shapes and types only."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.level import FULL_SCALE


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


def check_batch(waveform: Tensor, lengths: Tensor | None, framing: Framing) -> Tensor:
    """``waveform`` as floats, once it is known to be a batch that holds at least one frame."""
    waveform = as_float(waveform)
    shape = tuple(waveform.shape)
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
    if lengths is not None and (lengths.shape != shape[:1] or lengths.is_floating_point()):
        raise ValueError(
            f"lengths must hold one whole number of samples for each of the {shape[0]} items, "
            f"not {lengths.dtype} of shape {tuple(lengths.shape)}"
        )
    return waveform


def full_precision(tensor: Tensor) -> AbstractContextManager[object]:
    """Suspend autocast: spectra span more than half precision can hold."""
    if tensor.device.type == "meta":
        return nullcontext()
    return torch.autocast(tensor.device.type, enabled=False)
