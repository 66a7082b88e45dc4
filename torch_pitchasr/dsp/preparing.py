"""A caller's batch of recordings, checked by value and brought to a model's rate and device."""

import warnings

import torch
from torch import Tensor

from torch_pitchasr.dsp.boundary import as_float, check_batch, full_precision
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.padding import full_lengths, zero_padding
from torch_pitchasr.dsp.resample import resample, resampled_lengths

_STEREO_SIMILARITY = 0.3


def prepared_batch(
    waveform: Tensor, lengths: Tensor | None, sample_rate: int | None, model: Framing, like: Tensor
) -> tuple[Tensor, Tensor]:
    """It waits for the device, so it is for what gives words and not for a ``forward``."""
    sample_rate = sample_rate or model.sample_rate
    if sample_rate < 1000:
        raise ValueError(f"sample_rate is in hertz, and {sample_rate} is too low for speech")
    framing, waveform = Framing(sample_rate, model.frame_duration), as_float(waveform)
    lengths = None if lengths is None else torch.as_tensor(lengths).cpu()
    waveform, lengths = check_batch(
        waveform[None] if waveform.dim() == 1 else waveform, lengths, framing
    )
    if lengths is None:
        _warn_if_stereo(waveform)
    broken = zero_padding(waveform.isfinite().logical_not_(), lengths).any(1).tolist()
    for item, length in enumerate(full_lengths(waveform, lengths).tolist()):
        if length < framing.frame_length:
            problem = "empty" if length <= 0 else f"shorter than one frame ({length} samples)"
            raise ValueError(f"item {item} is {problem}")
        if broken[item]:
            raise ValueError(f"item {item} holds NaN or infinite samples")
    waveform, rates = waveform.to(like), (sample_rate, model.sample_rate)
    with full_precision(waveform):
        resampled = resample(waveform, *rates, lengths)
    return resampled, resampled_lengths(full_lengths(waveform, lengths), *rates)


def _warn_if_stereo(waveform: Tensor) -> None:
    if len(waveform) != 2:
        return
    if torch.cosine_similarity(waveform[0], waveform[1], dim=0).abs() > _STEREO_SIMILARITY:
        warnings.warn(
            "the two rows look like the channels of one recording, and are read as two recordings; "
            "pass waveform.mean(0, keepdim=True) for one, or lengths to confirm two",
            stacklevel=5,
        )
