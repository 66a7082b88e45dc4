"""The mean absolute error of boundaries, against those that TIMIT's makers verified by hand."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jiwer
import numpy as np

import torch_pitchasr as pa
from benchmarks.recognition import systems
from recipes import held_out
from recipes.held_out import RATE
from recipes.peers.recognizers import wav2vec2_alignment
from torch_pitchasr.evaluation import markdown_table

Label = tuple[str, float, float]
_FOLDED = {
    **{"ax": "ah", "ax-h": "ah", "axr": "er", "ix": "ih", "ux": "uw", "hv": "hh", "dx": "t"},
    **{"el": "l", "em": "m", "en": "n", "nx": "n", "eng": "ng"},
}
_NOT_PHONES = ("h#", "pau", "epi", "q")


def labels(path: Path) -> list[Label]:
    rows = map(str.split, path.read_text().splitlines())
    return [(label, int(start) / RATE, int(end) / RATE) for start, end, label in rows]


def as_cmudict(phones: Sequence[Label]) -> list[Label]:
    """A closure and its burst are one stop."""
    folded: list[Label] = []
    for (before, *_), (name, start, end) in zip([("",), *phones], phones, strict=False):
        if before == {"jh": "dcl", "ch": "tcl"}.get(name, f"{name}cl"):
            start = folded.pop()[1]
        if name not in _NOT_PHONES:
            folded.append((_FOLDED.get(name, name.removesuffix("cl")).upper(), start, end))
    return folded


def errors(true: Sequence[Label], found: Sequence[Any]) -> list[float]:
    """In milliseconds, at both ends of each label that the two have in common."""
    texts = (" ".join(label[0] for label in own) for own in (true, found))
    pairs = (
        (true[chunk.ref_start_idx + step], found[chunk.hyp_start_idx + step])
        for chunk in jiwer.process_words(*texts).alignments[0]
        for step in range((chunk.ref_end_idx - chunk.ref_start_idx) * (chunk.type == "equal"))
    )
    return [1000 * abs(a[side] - b[side]) for a, b in pairs for side in (1, 2)]


def report(options: argparse.Namespace) -> str:
    if options.dev:
        return "No dev speech has verified boundaries."
    paths = sorted(options.timit.glob("*/*.wav"))
    words = [labels(path.with_suffix(".wrd")) for path in paths]
    phones = [as_cmudict(labels(path.with_suffix(".phn"))) for path in paths]
    clean = [
        pa.Clip(path.stem, pa.load_audio(path, RATE)[0][0], tuple(word for word, _, _ in own))
        for path, own in zip(paths, words, strict=True)
    ]
    model = pa.Recognizer.english()
    sphinx = systems.sphinx(None, **systems.sphinx_settings(options) | {"beams": 1e-80})
    # PocketSphinx cannot guess, so it is given our guesses.
    for word in {word for clip in clean for word in clip.words}:
        if not sphinx.decoder.lookup_word(word):
            sphinx.decoder.add_word(word, model.hmm.vocabulary.pronunciations(word)[0])
    aligners = {
        "ours": lambda clip: [w for w in model.align(clip.waveform, [clip.words])[0] if w.spoken],
        "PocketSphinx": lambda clip: sphinx.align(clip.waveform, clip.words),
        "wav2vec2": lambda clip: wav2vec2_alignment(clip.waveform, clip.words),
    }
    rows = []
    for snr in None, 5:
        clips = held_out.in_noises(clean, held_out.dns_noises(options), snr)
        for name, align in aligners.items():
            found = dict(enumerate(map(align, clips)))
            whole = {n: own for n, own in found.items() if len(own) == len(words[n])}
            of_words = np.array([e for n, own in whole.items() for e in errors(words[n], own)])
            cells = [f"{of_words.mean():.1f}", f"{100 * (of_words <= 50).mean():.1f}", ""]
            if name == "ours":
                said = {n: [p for word in own for p in word.phones] for n, own in whole.items()}
                cells[2] = f"{np.mean([e for n in said for e in errors(phones[n], said[n])]):.1f}"
            rows.append(
                [name, f"{snr} dB" if snr else "clean", *cells, str(len(clips) - len(whole))]
            )
    header = ["", "audio", "words, ms", "within 50 ms, %", "phones, ms", f"of {len(clean)} failed"]
    return markdown_table(header, rows)
