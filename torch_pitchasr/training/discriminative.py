"""Maximum mutual information: make the transcript likelier than all other word sequences."""

import torch
from torch import Tensor

from torch_pitchasr.hmm.model import HMM
from torch_pitchasr.search.graphs import Graph


def held_back(
    hmm: HMM, scores: Tensor, lengths: Tensor, transcripts: Graph, margin: float
) -> Tensor:
    """``scores``, less ``margin`` for the word or phone that each frame belongs to.

    A transcript that has to win under these goes on teaching after it has become the best.
    """
    states, units = hmm.align(scores.detach(), lengths, transcripts), hmm.state_units()
    return scores - margin * (units[states][..., None] == units)


def mmi_loss(
    hmm: HMM,
    scores: Tensor,
    lengths: Tensor,
    transcripts: Graph,
    competitors: Graph,
    scale: float,
    word_penalty: Tensor | None = None,
) -> Tensor:
    """The negative log posterior of the transcripts, per frame. It needs no alignment or mask.

    Frames and channels are not independent, so without an acoustic ``scale`` well under 1 no other
    path would have any probability. An item adds nothing if it is too short for its transcript, or
    if that lies outside the competitors and beats them all.
    """
    scaled = scale * scores
    spoken, anything = (
        hmm.decoder.log_probability(scaled, lengths, graph, scale, word_penalty)
        for graph in (transcripts, competitors)
    )
    return torch.where(spoken.isfinite(), anything - spoken, 0).clamp_min(0).sum() / lengths.sum()
