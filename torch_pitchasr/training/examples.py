"""Clips turned into the batches that acoustic training reads again on every pass."""

import hashlib
import logging
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_pitchasr.data.clips import Clip, length_buckets, pad_batch
from torch_pitchasr.frontends import Frontend
from torch_pitchasr.hmm.graphs import Graph
from torch_pitchasr.hmm.model import HMM

logger = logging.getLogger("torch_pitchasr")


class FeatureBatch(NamedTuple):
    features: Tensor
    lengths: Tensor
    graph: Graph
    mask: Tensor | None


def trainable_clips(clips: Sequence[Clip], frontend: Frontend, states_per_word: int) -> list[Clip]:
    """The clips with a frame for each state of their transcript. The others are named in the log."""
    kept = []
    for clip in clips:
        if not clip.waveform.isfinite().all():
            raise ValueError(f"{clip.id}: the audio holds NaN or infinite samples")
        frames = int(frontend.framing.count(torch.tensor(len(clip.waveform))))
        needed = max(states_per_word * len(clip.words), 2)
        if frames >= needed:
            kept.append(clip._replace(words=tuple(word.lower() for word in clip.words)))
        else:
            logger.warning(
                "%s: skipped, too short for its transcript (%d frames, %d needed)",
                *(clip.id, frames, needed),
            )
    if not any(clip.words for clip in kept):
        raise ValueError("there is no transcribed utterance long enough to train on")
    return kept


def clip_batches(clips: Sequence[Clip], sample_rate: int, seconds: float) -> list[list[Clip]]:
    sizes = [len(clip.waveform) for clip in clips]
    return [[clips[i] for i in batch] for batch in length_buckets(sizes, seconds * sample_rate)]


@torch.no_grad()
def feature_batch(
    clips: Sequence[Clip], frontend: Frontend, hmm: HMM, masked: bool, device: torch.device
) -> FeatureBatch:
    """Computed on ``device`` and kept on the host, which has more room."""
    waveform, lengths = pad_batch([clip.waveform for clip in clips])
    out = frontend.analyze(waveform.to(device), lengths, masked=masked)
    graph = hmm.transcript_graphs([clip.words for clip in clips])
    mask = None if out.mask is None else out.mask.cpu()
    return FeatureBatch(out.features.cpu(), out.lengths.cpu(), graph, mask)


def fingerprint(clips: Sequence[Clip], *settings: object) -> str:
    """A digest that changes with the audio, the transcripts or any of ``settings``."""
    digest = hashlib.sha256(repr(settings).encode())
    for clip in clips:
        digest.update(repr(clip.words).encode())
        digest.update(clip.waveform.detach().cpu().contiguous().numpy())
    return digest.hexdigest()
