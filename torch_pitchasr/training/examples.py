"""Clips turned into the batches that acoustic training reads again on every pass."""

import hashlib
import logging
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_pitchasr.data.clips import Clip, clip_batches
from torch_pitchasr.dsp.padding import pad_batch
from torch_pitchasr.frontends import Frontend

logger = logging.getLogger("torch_pitchasr")

BATCH_SECONDS = 100
_BATCHES_SORTED_TOGETHER = 12


class FeatureBatch(NamedTuple):
    features: Tensor
    lengths: Tensor
    mask: Tensor | None
    transcripts: list[tuple[str, ...]]
    guide_features: Tensor | None = None
    guide_mask: Tensor | None = None
    nodes: Tensor | None = None
    """A guide's path through each transcript's graph."""


class BatchStore(Sequence[FeatureBatch]):
    """Batches in a temporary folder, so that a corpus may be larger than memory."""

    def __init__(self, batches: Iterable[FeatureBatch]) -> None:
        self.folder, self.size = tempfile.TemporaryDirectory(prefix="pitchasr-"), 0
        for batch in batches:
            self[self.size] = batch
            self.size += 1

    def __len__(self) -> int:
        return self.size

    def __setitem__(self, index: int, batch: FeatureBatch) -> None:
        parts = [part.cpu() if isinstance(part, Tensor) else part for part in batch]
        try:
            torch.save(parts, Path(self.folder.name, str(index)))
        except RuntimeError as error:
            raise OSError(f"{self.folder.name}: no room for the features; set TMPDIR") from error

    def __getitem__(self, index: Any) -> Any:
        if index >= self.size:
            raise IndexError(index)
        return FeatureBatch(*torch.load(Path(self.folder.name, str(index)), weights_only=True))

    def update(self, change: Callable[[FeatureBatch], FeatureBatch]) -> None:
        for index, batch in enumerate(self):
            self[index] = change(batch)


def trainable(clip: Clip, frontend: Frontend, least_frames: Callable[[str], int | None]) -> bool:
    """Whether it sounds, and has a frame for each state of its transcript. If not, it is logged."""
    if not clip.waveform.isfinite().all():
        raise ValueError(f"{clip.id}: the audio holds NaN or infinite samples")
    frames = int(frontend.framing.count(torch.tensor(len(clip.waveform))))
    needs = {word: least_frames(word) for word in clip.words}
    needed = max(sum(needs[word] or 0 for word in clip.words), 2)
    if unknown := [word for word, need in needs.items() if need is None]:
        cause = f"no pronunciation of {unknown[0]!r}"
    elif frames < needed:
        cause = f"too short for its transcript ({frames} frames, {needed} needed)"
    elif clip.words and clip.waveform.std() < 2e-5:
        cause = "it is silent"
    else:
        return True
    logger.warning("%s: skipped, %s", clip.id, cause)
    return False


def sorted_groups(clips: Iterable[Clip], sample_rate: int) -> Iterator[list[Clip]]:
    """Batches of similar lengths, with only a few of them in memory."""
    held, samples = [], 0
    for clip in clips:
        held.append(clip)
        samples += len(clip.waveform)
        if samples > _BATCHES_SORTED_TOGETHER * BATCH_SECONDS * sample_rate:
            yield from clip_batches(held, sample_rate, BATCH_SECONDS)
            held, samples = [], 0
    yield from clip_batches(held, sample_rate, BATCH_SECONDS)


@torch.no_grad()
def feature_batch(
    clips: Sequence[Clip],
    frontend: Frontend,
    masked: bool,
    device: str | torch.device,
    guide: Frontend | None,
) -> FeatureBatch:
    def heard(front: Frontend, masked: bool) -> tuple[Tensor, Tensor | None]:
        out = front.analyze(waveform.to(device), lengths, masked=masked)
        return out.features, out.mask if front.marginalizes else None

    waveform, lengths = pad_batch([clip.waveform for clip in clips])
    features, mask = heard(frontend, masked)
    guiding = (None, None) if guide is None else heard(guide, True)
    return FeatureBatch(
        features, frontend.framing.count(lengths), mask, [c.words for c in clips], *guiding
    )


class Fingerprint:
    """A digest that changes with the settings, and with the audio or words of any clip added."""

    def __init__(self, *settings: object) -> None:
        self.digest = hashlib.sha256(repr(settings).encode())

    def add(self, clip: Clip) -> Clip:
        self.digest.update(repr(clip.words).encode())
        self.digest.update(clip.waveform.detach().cpu().contiguous().numpy().data)
        return clip

    def __str__(self) -> str:
        return self.digest.hexdigest()
