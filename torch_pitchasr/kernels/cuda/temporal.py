"""The networks' residual layer in one launch. A program owns a tile of frames and outputs."""

import triton
import triton.language as tl
from torch import Tensor

from torch_pitchasr.kernels.cuda.runtime import kernel

TILE = {"FRAMES": 64, "OUTPUTS": 32, "INPUTS": 16}


@kernel
def layer_kernel(
    out: tl.tensor,
    hidden: tl.tensor,
    weight: tl.tensor,
    bias: tl.tensor,
    n_rows: tl.tensor,
    n_frames: tl.tensor,
    n_channels: tl.tensor,
    n_dilation: tl.tensor,
    FRAMES: tl.constexpr,
    OUTPUTS: tl.constexpr,
    INPUTS: tl.constexpr,
) -> None:
    rows = (tl.program_id(0) * FRAMES + tl.arange(0, FRAMES))[:, None]
    outputs = (tl.program_id(1) * OUTPUTS + tl.arange(0, OUTPUTS))[None, :]
    total = tl.zeros((FRAMES, OUTPUTS), tl.float32)
    for tap in range(3):
        shift = (tap - 1) * n_dilation
        frames, taken = rows % n_frames + shift, hidden + (rows + shift).to(tl.int64) * n_channels
        inside = (rows < n_rows) & (frames >= 0) & (frames < n_frames)
        for start in range(0, n_channels, INPUTS):
            inputs = start + tl.arange(0, INPUTS)
            x = tl.load(taken + inputs[None, :], inside & (inputs[None, :] < n_channels), 0.0)
            places = (3 * outputs + tap) * n_channels + inputs[:, None]
            present = (outputs < n_channels) & (inputs[:, None] < n_channels)
            total = tl.dot(x, tl.load(weight + places, present, 0.0), total, input_precision="ieee")
    total += tl.load(bias + outputs, outputs < n_channels, 0.0)
    cells, own = rows.to(tl.int64) * n_channels + outputs, (rows < n_rows) & (outputs < n_channels)
    tl.store(out + cells, tl.load(hidden + cells, own, 0.0) + tl.where(total < 0, 0.0, total), own)


def temporal_layer(hidden: Tensor, weight: Tensor, bias: Tensor, dilation: int) -> Tensor:
    (batch, frames, width), out = hidden.shape, hidden.new_empty(hidden.shape)
    grid = triton.cdiv(batch * frames, TILE["FRAMES"]), triton.cdiv(width, TILE["OUTPUTS"])
    given = (tensor.contiguous() for tensor in (hidden, weight, bias))
    layer_kernel[grid](out, *given, batch * frames, frames, width, dilation, **TILE)
    return out
