"""The residual layer that the networks are made of."""

import torch
from torch import Tensor
from torch.nn.functional import linear, pad

from torch_pitchasr.kernels.dispatch import forward_kernel


@forward_kernel("cpu", "cuda")
def temporal_layer(hidden: Tensor, weight: Tensor, bias: Tensor, dilation: int) -> Tensor:
    """``x[t] + relu(weight @ [x[t - dilation], x[t], x[t + dilation]] + bias)``, zero outside.

    With zeros between them, the items of ``(batch, frames, width)`` are one matrix, and each tap is
    a product with a shifted view of it. A convolution would prepare itself for every new length.
    """
    batch, frames, width = hidden.shape
    rows = pad(hidden, (0, 0, 0, dilation)).flatten(0, 1)
    earlier, own, later = weight.T.to(rows.dtype).split(width)  # Autocast skips `addmm_`.
    total = torch.addmm(bias, rows, own)
    total[dilation:].addmm_(rows[:-dilation], earlier)
    total[:-dilation].addmm_(rows[dilation:], later)
    return hidden + total.view(batch, frames + dilation, width)[:, :frames].relu_()


@forward_kernel("cpu")
def affine(inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    return linear(inputs, weight, bias)
