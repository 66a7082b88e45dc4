"""What a stream does in every step. With a frame or two, the time goes into calling operators."""

import torch
from torch import Tensor

from torch_pitchasr.kernels.dispatch import step_kernel


@step_kernel
def recent_means(
    values: Tensor, weights: Tensor, past: Tensor, past_weights: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The weighted mean of each frame and as many before it as ``past`` has, and the next past.

    Values are ``(batch, frames, channels)`` and weights ``(batch, frames)``.
    """
    frames, size = values.shape[1], past.shape[1]
    values, weights = torch.cat([past, values], 1), torch.cat([past_weights, weights], 1)
    shares = weights.new_ones(frames, size + frames).triu().tril(size) * weights[:, None]
    count = shares.sum(-1, keepdim=True)
    return shares.bmm(values) / count.where(count > 0, 1), values[:, frames:], weights[:, frames:]
