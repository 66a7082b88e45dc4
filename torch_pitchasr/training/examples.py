"""Clips turned into the batches that acoustic training reads again on every pass."""

import hashlib
import logging
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_pitchasr.data.clips import Clip, pad_batch
from torch_pitchasr.frontends import Frontend
from torch_pitchasr.hmm.graphs import Graph
from torch_pitchasr.hmm.model import HMM
from torch_pitchasr.recognizer import Recognizer

logger = logging.getLogger("torch_pitchasr")


class FeatureBatch(NamedTuple):
    features: Tensor
    lengths: Tensor
    graph: Graph
    mask: Tensor | None
    states: Tensor | None
    """The guide's alignment, if there is a guide."""


def trainable_clips(
    clips: Sequence[Clip], frontend: Frontend, states: Mapping[str, int]
) -> list[Clip]:
    """The clips with a frame for each state of their transcript. The others are logged."""
    kept = []
    for clip in clips:
        if not clip.waveform.isfinite().all():
            raise ValueError(f"{clip.id}: the audio holds NaN or infinite samples")
        frames = int(frontend.framing.count(torch.tensor(len(clip.waveform))))
        needed = max(sum(states[word] for word in clip.words), 2)
        if frames >= needed:
            kept.append(clip)
        else:
            logger.warning(
                "%s: skipped, too short for its transcript (%d frames, %d needed)",
                *(clip.id, frames, needed),
            )
    if not any(clip.words for clip in kept):
        raise ValueError("there is no transcribed utterance long enough to train on")
    return kept


@torch.no_grad()
def feature_batch(
    clips: Sequence[Clip],
    frontend: Frontend,
    hmm: HMM,
    masked: bool,
    device: str | torch.device,
    guide: Recognizer | None = None,
) -> FeatureBatch:
    """Computed on ``device`` and kept on the host, which has more room."""
    waveform, lengths = pad_batch([clip.waveform for clip in clips])
    waveform = waveform.to(device)
    out = frontend.analyze(waveform, lengths, masked=masked)
    graph = hmm.transcript_graphs([clip.words for clip in clips])
    mask = out.mask.cpu() if out.mask is not None and frontend.marginalizes else None
    states = None
    if guide is not None:
        heard, placed = guide.frontend(waveform, lengths), graph.to(waveform.device)
        scores = guide.scores(heard, placed.uses(hmm.n_states))
        states = guide.hmm.align(scores, heard.lengths, placed).cpu()
    return FeatureBatch(out.features.cpu(), out.lengths.cpu(), graph, mask, states)


def fingerprint(clips: Sequence[Clip], *settings: object) -> str:
    """A digest that changes with the audio, the transcripts or any of ``settings``."""
    digest = hashlib.sha256(repr(settings).encode())
    for clip in clips:
        digest.update(repr(clip.words).encode())
        digest.update(clip.waveform.detach().cpu().contiguous().numpy().data)
    return digest.hexdigest()
