"""Maximum mutual information: make the transcript likelier than all other word sequences."""

import torch
from torch import Tensor

from torch_pitchasr.hmm.graphs import Graph
from torch_pitchasr.hmm.model import HMM


def mmi_loss(
    hmm: HMM, scores: Tensor, lengths: Tensor, transcripts: Graph, word_loop: Graph, scale: float
) -> Tensor:
    """The negative log posterior of the transcripts, per frame. It needs no alignment or mask.

    Frames and channels are not independent, so without an acoustic ``scale`` well under 1 no rival
    would have any probability. An item too short for its transcript adds nothing.
    """
    scaled = scale * scores
    spoken, anything = (
        hmm.log_probability(scaled, lengths, graph, scale) for graph in (transcripts, word_loop)
    )
    return torch.where(spoken.isfinite(), anything - spoken, 0).sum() / lengths.sum()
