"""The phone model that aligns the broad data, and the alignments that the network learns from."""

import argparse
from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torch_pitchasr as pa
from recipes.broad import corpora
from recipes.broad.pool import RATE, Pool, Recording
from recipes.common import cached, stage
from recipes.peers.recognizers import moonshine
from torch_pitchasr.data import pad_batch
from torch_pitchasr.data.clips import length_buckets
from torch_pitchasr.hmm.alignment import with_any_speech
from torch_pitchasr.hmm.grammar import word_chain
from torch_pitchasr.hmm.lexicon import Lexicon
from torch_pitchasr.io.grammars import read_lexicon

FRAMING, TIED_STATES = pa.nn.Framing(RATE), 800
_ONE_COMMAND_IN = 6
"""Thousands of clips of seven words would buy those words states of their own."""

Labels = dict[str, np.ndarray]
"""For each frame of each recording, its state and the number of its word.

The state is -1 in a word that the lexicon lacks, and the word is -1 in silence.
"""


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


def transcribed(pool: Pool) -> list[Recording]:
    """All its recordings. Where a corpus has no transcripts, the words are model-labelled."""
    unknown = [recording for recording in pool.recordings if not recording.words]
    heard = cached(
        pool.path.with_name(f"{pool.path.name}-words.pickle"),
        lambda: {r.id: tuple(moonshine(pool.read(r))) for r in unknown},
    )
    return [r._replace(words=r.words or heard[r.id]) for r in pool.recordings]


@torch.no_grad()
def state_labels(model: pa.Recognizer, pool: Pool, recordings: list[Recording]) -> Labels:
    labels, hmm = {}, model.hmm
    for batch in length_buckets([recording.length for recording in recordings], 60 * RATE):
        group = [recordings[index] for index in batch]
        out = model.frontend(*pad_batch([pool.clip(recording).waveform for recording in group]))
        graph = hmm.graphs([word_chain(recording.words) for recording in group])
        unknown = (graph.states == hmm.n_states).any(1)[:, None, None]
        scores = with_any_speech(model.scores(out, graph.uses(hmm.n_states) | unknown))
        paths = hmm.best_path(scores, out.lengths, graph)[1]
        for recording, path, states, places in zip(
            group, paths, graph.states_at(paths), graph.places, strict=True
        ):
            if path[0] >= 0:
                states = torch.where(states < hmm.n_states, states, -1)[path >= 0]
                labels[recording.id] = np.int16([states.numpy(), places[path[path >= 0], 2]])
    return labels


def alignments(
    options: argparse.Namespace,
    part: str,
    model: pa.Recognizer,
    chosen: Callable[[Pool], list[Recording]],
) -> Labels:
    def compute() -> Labels:
        pool = corpora.speech(options, part)
        with stage(f"aligning {part}"):
            return state_labels(model, pool, [r for r in chosen(pool) if r.words])

    return cached(options.out / "alignments" / f"{chosen.__name__}-{part}.pickle", compute)


def word_spans(numbers: np.ndarray) -> list[tuple[int, int]]:
    """The first frame of each word and the one past its last, from each frame's word number."""
    edges = [*np.flatnonzero(np.diff(numbers, prepend=-2)).tolist(), len(numbers)]
    return [(a, b) for a, b in pairwise(edges) if numbers[a] >= 0]


def cut(recording: Recording, first: int, stop: int) -> Recording:
    """The samples that those frames stand for. A pool reads zeros around them."""
    hop = FRAMING.hop_length
    start = recording.start + first * hop + (FRAMING.frame_length - hop) // 2
    return recording._replace(start=start, length=(stop - first) * hop)
