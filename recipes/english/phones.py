"""The first phone model, which aligns the broad data when there is no earlier one."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch_pitchasr as pa
from recipes.broad import corpora
from recipes.broad.pool import RATE, Pool, Recording
from recipes.common import stage
from torch_pitchasr.io.grammars import read_lexicon
from torch_pitchasr.text.lexicon import Lexicon

TIED_STATES = 800
_ONE_COMMAND_IN = 6
"""Thousands of clips of seven words would buy those words states of their own."""


def cmudict() -> Lexicon:
    """The CMU Pronouncing Dictionary, as PocketSphinx's package holds it."""
    from pocketsphinx import get_model_path

    return read_lexicon(Path(get_model_path("en-us/cmudict-en-us.dict")))


class PoolClips(Sequence[pa.Clip]):
    def __init__(self, pool: Pool, recordings: list[Recording]) -> None:
        self.pool, self.recordings = pool, recordings

    def __len__(self) -> int:
        return len(self.recordings)

    def __getitem__(self, index: Any) -> Any:
        return self.pool.clip(self.recordings[index])


def training_clips(options: argparse.Namespace, lexicon: Lexicon) -> PoolClips:
    pool = corpora.speech(options, "train")
    chosen = [
        recording
        for index, recording in enumerate(pool.recordings)
        if recording.words
        and all(word in lexicon for word in recording.words)
        and (recording.corpus not in ("commands", "fsdd") or index % _ONE_COMMAND_IN == 0)
    ]
    return PoolClips(pool, chosen)


def first_aligner(options: argparse.Namespace) -> pa.Recognizer:
    """Gaussians over cepstra, trained from nothing but the transcripts."""
    if not (path := options.out / "aligner.safetensors").exists():
        with stage("the aligner"):
            lexicon = cmudict()
            pa.train(
                training_clips(options, lexicon),
                pa.frontend("mfcc", RATE, f_max=7600.0, n_mels=30),
                lexicon=lexicon,
                tied_states=TIED_STATES,
                mixtures=8,
                checkpoint_dir=options.out / "aligner",
            ).save(path)
    return pa.Recognizer.load(path)
