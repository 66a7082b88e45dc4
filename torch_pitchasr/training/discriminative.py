"""Maximum mutual information: make the transcript likelier than all other word sequences."""

import torch
from torch import Tensor

from torch_pitchasr.hmm.graphs import Graph
from torch_pitchasr.hmm.model import HMM

ACOUSTIC_SCALE = 0.05
"""Frames and channels are not independent, so unscaled scores leave no rival any probability."""


def mmi_loss(
    hmm: HMM, scores: Tensor, lengths: Tensor, transcripts: Graph, word_loop: Graph
) -> Tensor:
    """The negative log posterior of the transcripts, per frame. It needs no alignment or mask.

    An item too short for its transcript adds nothing.
    """
    scaled = ACOUSTIC_SCALE * scores
    spoken, anything = (
        hmm.log_probability(scaled, lengths, graph, ACOUSTIC_SCALE)
        for graph in (transcripts, word_loop)
    )
    return torch.where(spoken.isfinite(), anything - spoken, 0).sum() / lengths.sum()
