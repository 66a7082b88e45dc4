"""Beam pruning of the likelihoods, which are most of the cost of decoding."""

import torch
from torch import Tensor

from torch_pitchasr.dsp.padding import take_steps, valid_steps
from torch_pitchasr.hmm.model import HMM

_STRIDE = 4


@torch.no_grad()
def pruned_scores(
    hmm: HMM, features: Tensor, lengths: Tensor, mask: Tensor | None, beam: float
) -> Tensor:
    """State scores that are exact wherever they could matter.

    Every fourth frame is scored in full. Between two such frames, only the states within ``beam``
    of the best at either end are scored; the rest are interpolated. Nothing is cut off, so a
    path always survives.
    """
    frames = torch.arange(features.shape[1], device=features.device)
    anchors = (lengths + _STRIDE - 1) // _STRIDE
    coarse = hmm(features[:, ::_STRIDE], anchors, None if mask is None else mask[:, ::_STRIDE])
    best, best_state = coarse.max(-1)
    close = coarse > (best - beam)[..., None]
    before = (frames // _STRIDE).expand(len(features), -1)
    after = (before + 1).minimum(anchors[:, None] - 1).clamp_min(0)
    progress = (frames % _STRIDE / _STRIDE).to(coarse.dtype)[:, None]
    scores = torch.lerp(take_steps(coarse, before), take_steps(coarse, after), progress)

    # The kernel skips a state for a whole block of frames, so like frames are put together.
    item, frame = (valid_steps(features, lengths) & (frames % _STRIDE > 0)).nonzero().T
    order = best_state[item, frame // _STRIDE].argsort(stable=True)
    item, frame = item[order], frame[order]
    if len(order):
        needed = close[item, before[item, frame]] | close[item, after[item, frame]]
        masks = None if mask is None else mask[item, frame][None]
        exact = hmm(features[item, frame][None], None, masks, needed[None])[0]
        scores[item, frame] = torch.where(needed, exact, scores[item, frame])
    return scores
