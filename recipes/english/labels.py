"""The state and the word of each frame, model-labelled by forced alignment."""

import argparse
from collections.abc import Container, Mapping, Sequence
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from scipy.ndimage import binary_opening
from torch import Tensor

import torch_pitchasr as pa
from recipes.broad.pool import RATE, Pool, Recording
from recipes.broad.teachers import Transcript, transcripts
from recipes.common import cached, stage
from torch_pitchasr.data import pad_batch
from torch_pitchasr.dsp.padding import length_buckets
from torch_pitchasr.hmm.topology import SILENCE_STATES
from torch_pitchasr.search.confidence import unit_posteriors
from torch_pitchasr.search.grammar import WordArc, word_chain
from torch_pitchasr.text.vocabulary import ANY_SPEECH

FRAMING = pa.nn.Framing(RATE)
UNKNOWN = -1

_BAND_EDGES = (100, 600, 1500, 3000, 5000, 7800)
_EDGE_WINDOW = 256
"""Samples. A whole frame would hear a word 16 ms before it starts."""
_ABOVE_NOISE, _UNDER_SPEECH = 10 ** (9 / 10), 10 ** (-30 / 10)
_SHORTEST_PAUSE = 12
"""Frames. The closure of a stop is shorter."""
_SPEECH_IN_A_PAUSE = -8.0
"""Nats a frame. An aligner that learned to spread its words would swallow short pauses."""
_LEAST_SUPPORT = -2.5
"""The mean log posterior of a word's phones that confirms one teacher's word.

On dev it keeps nine right words in ten, and one wrong word in twenty.
"""
_LEAST_SILENCE = -3.0
"""The log posterior under which a sounding frame between words may be a word that was missed."""
_BATCHES_SAVED_TOGETHER = 30

Labels = dict[str, np.ndarray]
"""For each frame of each recording, its state and the number of its word.

The state is ``UNKNOWN`` in a word that is in doubt or has no pronunciation. The word is -1 in
silence.
"""


def pauses(waveform: Tensor) -> Tensor:
    """The frames of a clean recording in which no band has sounded for a while."""
    frames = FRAMING.split(waveform, _EDGE_WINDOW) * torch.hann_window(_EDGE_WINDOW)
    bins = torch.fft.rfft(frames).abs().square()
    edges = [round(hertz * _EDGE_WINDOW / RATE) for hertz in _BAND_EDGES]
    bands = torch.stack([bins[:, low:high].sum(1) for low, high in pairwise(edges)], 1)
    noise, speech = bands.quantile(torch.tensor([0.1, 0.97]), 0)
    sounding = (bands > torch.maximum(_ABOVE_NOISE * noise, _UNDER_SPEECH * speech)).any(1)
    return torch.from_numpy(binary_opening(~sounding.numpy(), np.ones(_SHORTEST_PAUSE)))


def word_spans(numbers: np.ndarray) -> list[tuple[int, int]]:
    """The first frame of each word and the one past its last, from each frame's word number."""
    edges = [*np.flatnonzero(np.diff(numbers, prepend=-2)).tolist(), len(numbers)]
    return [(a, b) for a, b in pairwise(edges) if numbers[a] >= 0]


def cut(recording: Recording, first: int, stop: int) -> Recording:
    """The samples that those frames stand for. A pool reads zeros around them."""
    hop = FRAMING.hop_length
    start = recording.start + first * hop + (FRAMING.frame_length - hop) // 2
    return recording._replace(start=start, length=(stop - first) * hop)


def without_pauses(nodes: np.ndarray, quiet: np.ndarray) -> tuple[int, np.ndarray]:
    """A word's path without the quiet frames at its ends, and the frame at which that starts.

    The states that lay in those move inwards, and keep a frame each.
    """
    starts = np.flatnonzero(np.diff(nodes, prepend=-1))
    (sounding,), count = np.nonzero(~quiet), len(starts)
    if not len(sounding) or sounding[-1] + 1 - sounding[0] < count:
        return 0, nodes
    first, stop, order = sounding[0], sounding[-1] + 1, np.arange(count)
    moved = starts.clip(first + order, stop - count + order)
    return first, nodes[starts].repeat(np.diff(moved, append=stop))


def listed_words(words: Sequence[str], lexicon: Container[str]) -> list[WordArc]:
    """A guessed pronunciation would teach its errors, so such a word takes any speech."""
    chain = word_chain(words)
    return [arc._replace(said=arc.word if arc.word in lexicon else ANY_SPEECH) for arc in chain]


@torch.no_grad()
def batch_labels(
    model: pa.Recognizer, pool: Pool, group: Sequence[Recording], said: Mapping[str, Transcript]
) -> Labels:
    """Words end where the sound does. One that neither a teacher nor the model confirms is out."""
    hmm, waveforms = model.hmm, [pool.clip(recording).waveform for recording in group]
    out = model.frontend(*pad_batch(waveforms))
    scores, units = model.scores(out), hmm.state_units()
    support = unit_posteriors(scores, units, len(hmm.units)).add(1e-4).log().numpy()
    quiet = torch.zeros(scores.shape[:2], dtype=torch.bool)
    for item, (waveform, recording) in enumerate(zip(waveforms, group, strict=True)):
        if recording.corpus != "fsdd":  # It is trimmed to its words, so its noise is not known.
            quiet[item, : out.lengths[item]] = pauses(waveform)
    scores[..., SILENCE_STATES:] += _SPEECH_IN_A_PAUSE * quiet[..., None]
    graph = hmm.graphs([listed_words(said[recording.id].words, hmm.lexicon) for recording in group])
    paths, labels = hmm.best_path(scores, out.lengths, graph)[1].numpy(), {}
    for item, (recording, path) in enumerate(zip(group, paths, strict=True)):
        if not len(path := path[path >= 0]):
            continue
        spans, paused = word_spans(graph.places[item, path, 2]), quiet[item, : len(path)].numpy()
        missed = ~paused & (support[item, : len(path), -1] < _LEAST_SILENCE)
        states, numbers = np.where(missed, UNKNOWN, 0), np.full(len(path), -1)
        for number, (start, stop) in enumerate(spans):
            skipped, nodes = without_pauses(path[start:stop], paused[start:stop])
            frames, own = start + skipped + np.arange(len(nodes)), graph.states[item, nodes]
            trusted = own.max() < hmm.n_states and (
                said[recording.id].agreed[number]
                or support[item, frames, units[own]].mean() > _LEAST_SUPPORT
            )
            states[frames], numbers[frames] = own if trusted else UNKNOWN, number
        labels[recording.id] = np.int16([states, numbers])
    return labels


def alignments(
    options: argparse.Namespace, model: pa.Recognizer, pool: Pool, recordings: Sequence[Recording]
) -> Labels:
    """The teachers give the words of the recordings that have none. It resumes."""
    said = {r.id: Transcript(r.words, (True,) * len(r.words)) for r in recordings}
    if untranscribed := [recording for recording in recordings if not recording.words]:
        with stage(f"transcribing {pool.path.name}"):
            said |= transcripts(options, pool, untranscribed)
    spoken = [recording for recording in recordings if said[recording.id].words]
    buckets = list(length_buckets([recording.length for recording in spoken], 40 * RATE))
    folder = options.out / "alignments" / f"{pool.path.name}-{len(recordings)}"

    def align(start: int) -> Labels:
        labels: Labels = {}
        for bucket in buckets[start : start + _BATCHES_SAVED_TOGETHER]:
            labels |= batch_labels(model, pool, [spoken[index] for index in bucket], said)
        return labels

    labels: Labels = {}
    with stage(f"aligning {pool.path.name}"):
        for start in range(0, len(buckets), _BATCHES_SAVED_TOGETHER):
            labels |= cached(folder / str(start), partial(align, start))
    return labels
