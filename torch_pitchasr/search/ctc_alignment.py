"""Forced alignment of CTC scores, with every item's trellis built by tensor operations."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_pitchasr.dsp.boundary import is_readable
from torch_pitchasr.dsp.padding import full_lengths, valid_steps
from torch_pitchasr.kernels.trellis import END, NULL, START, Trellis, viterbi

_FIRST_NODE = 2


def ctc_align(
    log_probs: Tensor,
    targets: Tensor,
    lengths: Tensor | None = None,
    target_lengths: Tensor | None = None,
    blank: int = 0,
) -> tuple[Tensor, Tensor]:
    """torchaudio's ``forced_align`` for a ragged batch, without a wait for the device.

    Args:
        log_probs: ``(batch, frames, tokens)``.
        targets: ``(batch, longest)``. What pads them does not matter.

    Returns:
        Each frame's token and its log probability, both ``(batch, frames)``. They are -1 and 0 in
        the padding. An item that is too short for its targets has -1 and ``-inf`` throughout.

    >>> log_probs = torch.tensor([[[0.1, 0.9], [0.6, 0.4], [0.3, 0.7], [0.2, 0.8]]]).log()
    >>> ctc_align(log_probs, torch.tensor([[1, 1]]))[0]
    tensor([[1, 0, 1, 1]])
    """
    if log_probs.dim() != 3 or targets.dim() != 2 or len(targets) != len(log_probs):
        shapes = f"{tuple(log_probs.shape)} and {tuple(targets.shape)}"
        raise ValueError(f"give (batch, frames, tokens) and (batch, longest), not {shapes}")
    n_tokens, targets = log_probs.shape[2], targets.to(log_probs.device).long()
    lengths, counts = full_lengths(log_probs, lengths), full_lengths(targets, target_lengths)
    is_target = valid_steps(targets, counts)
    if not 0 <= blank < n_tokens:
        raise ValueError(f"the blank is one of the {n_tokens} tokens, which {blank} is not")
    if is_readable(targets):
        if (is_target & ((targets == blank) | (targets < 0) | (targets >= n_tokens))).any():
            raise ValueError(f"targets lie from 0 to {n_tokens - 1}, and none is the blank")
        if (lengths > log_probs.shape[1]).any() or (counts > targets.shape[1]).any():
            raise ValueError("a length is greater than its tensor")
    tokens = targets.where(is_target, blank).clamp(0, n_tokens - 1)
    trellis = _trellis(tokens, counts.long().clamp(0, targets.shape[1]), blank)
    nodes = viterbi(log_probs, lengths, trellis)[1]
    path = trellis.states.gather(1, nodes.clamp_min(START))
    scores = log_probs.gather(2, path.clamp_min(0)[..., None])[..., 0].where(path >= 0, -math.inf)
    return path, scores.where(valid_steps(path, lengths), 0)


def _trellis(tokens: Tensor, counts: Tensor, blank: int) -> Trellis:
    """A blank, and then each token with the blank after it. Those two have five arcs into them."""
    device, longest = tokens.device, tokens.shape[1]
    states = torch.stack([tokens, torch.full_like(tokens, blank)], -1).flatten(1)
    states = pad(pad(states, (1, 0), value=blank), (_FIRST_NODE, 0), value=NULL)
    token = (_FIRST_NODE + 1 + 2 * torch.arange(longest, device=device)).expand_as(tokens)
    skipped = torch.where(token > _FIRST_NODE + 1, token - 2, START)
    sources = torch.stack([token, token - 1, skipped, token + 1, token], -1).flatten(1)
    targets = torch.stack([token, token, token, token + 1, token + 1], -1).flatten(1)
    weights = torch.zeros(*tokens.shape, 5, device=device)
    weights[:, 1:, 2].masked_fill_(tokens[:, 1:] == tokens[:, :-1], -math.inf)
    sources = pad(pad(sources, (1, 0), value=START), (1, 2), value=_FIRST_NODE)
    targets, weights = pad(targets, (2, 2), value=_FIRST_NODE), pad(weights.flatten(1), (2, 2))

    # The two arcs to the end follow each item's own arcs, and what lies past them is never read.
    places = 2 + 5 * counts[:, None] + torch.arange(2, device=device)
    last_blank = _FIRST_NODE + 2 * counts
    last_token = torch.where(counts > 0, last_blank - 1, START)
    sources = sources.scatter(1, places, torch.stack([last_blank, last_token], 1))
    weights, targets = weights.scatter(1, places, 0.0), targets.scatter(1, places, END)
    return Trellis(weights, sources, targets, places + places.new_tensor([0, 1]), states)
