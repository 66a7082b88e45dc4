"""Scoring many systems on the same mixtures, whose pitch is tracked only once."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torch_pitchasr as pa
from recipes.common import cached, stage
from recipes.noisy_digits.data import RATE, Material
from torch_pitchasr.evaluation import Mixture, Results, markdown_table, mixtures, score

SNRS = (20.0, 15.0, 10.0, 5.0, 0.0, -5.0)
PENALTIES = (-40.0, -20.0, -10.0, 0.0, 10.0, 20.0, 40.0, 70.0)
HEADLINE = SNRS[:-1]

Remask = Callable[[pa.Recognizer, Mixture, Any, pa.PitchTrack], Tensor]


def oracle_mask(recognizer: pa.Recognizer, mixture: Mixture, *_: object) -> Tensor:
    return recognizer.frontend.oracle_mask(mixture.speech, mixture.noise)


class Bench:
    def __init__(self, batches: Iterable[Mixture], cache: Path) -> None:
        self.batches = list(batches)
        self.cache = cache
        self._tracks: dict[str, list[pa.PitchTrack]] = {}

    def at(self, snr: float | None) -> "Bench":
        return Bench((b for b in self.batches if b.condition.snr == snr), self.cache / f"at {snr}")

    def tracks(self, tracker: str, clean: bool) -> list[pa.PitchTrack]:
        key = f"{tracker}-{'clean' if clean else 'noisy'}"

        def compute() -> list[pa.PitchTrack]:
            module = pa.pitch_tracker(tracker, RATE)
            if not clean:
                return [module(batch.waveform, batch.lengths) for batch in self.batches]
            distinct = {id(batch.speech): batch for batch in self.batches}
            tracks = {key: module(batch.speech, batch.lengths) for key, batch in distinct.items()}
            return [tracks[id(batch.speech)] for batch in self.batches]

        if key not in self._tracks:
            self._tracks[key] = cached(self.cache / f"pitch-{key}.pickle", compute)
        return self._tracks[key]

    @torch.no_grad()
    def sweep(
        self,
        recognizer: pa.Recognizer,
        penalties: Sequence[float],
        clean_f0: bool = False,
        remask: Remask | None = None,
    ) -> dict[float, Results]:
        """The results under each word penalty. The likelihoods are computed once."""
        front, hmm, loop = recognizer.frontend, recognizer.hmm, recognizer.hmm.word_loop()
        own_penalty = hmm.word_penalty
        tracks: Sequence[pa.PitchTrack | None] = [None] * len(self.batches)
        if clean_f0 or (front.tracker is not None and front.memory is None):
            tracks = self.tracks(getattr(front.settings, "tracker", "neural"), clean_f0)
        decoded: dict[float, list] = {penalty: [] for penalty in penalties}
        for batch, track in zip(self.batches, tracks, strict=True):
            out = front(batch.waveform, batch.lengths, track)
            if remask is not None:
                out = out._replace(mask=remask(recognizer, batch, out, track))
            scores = recognizer.scores(out)
            for hmm.word_penalty in penalties:
                found = hmm.decode(scores, out.lengths, loop)
                decoded[hmm.word_penalty].append(
                    (batch.condition, batch.clips, [[s.word for s in item] for item in found])
                )
        hmm.word_penalty = own_penalty
        return {penalty: score(pairs) for penalty, pairs in decoded.items()}

    def results(self, recognizer: pa.Recognizer, **options: object) -> Results:
        penalty = recognizer.hmm.word_penalty
        return self.sweep(recognizer, [penalty], **options)[penalty]

    def best_penalty(self, recognizer: pa.Recognizer, **options: object) -> float:
        """By the mean over the six conditions from clean to 0 dB; the smaller one wins a tie."""
        swept = self.sweep(recognizer, sorted(PENALTIES, key=abs), **options)
        return max(
            swept, key=lambda p: sum(swept[p].accuracy([snr]).value for snr in (None, *HEADLINE))
        )


def rotating(batches: Iterable[Mixture], every: int) -> Iterator[Mixture]:
    """The clean batches and one in ``every`` of the noisy ones, spread over noises and SNRs."""
    noises: dict[str, int] = {}
    groups: dict[str, int] = {}
    for batch in batches:
        noise, snr = batch.condition
        turn = noises.setdefault(noise, len(noises)) + groups.setdefault(
            batch.clips[0].id, len(groups)
        )
        if snr is None or (turn + round(snr / 5)) % every == 0:
            yield batch


def dev_bench(speech: Material, cache: Path) -> Bench:
    """Dev speakers in training noises: about four noises for each string and SNR."""
    batches = mixtures(speech.dev_strings, speech.dev_noises, HEADLINE, RATE)
    return Bench(rotating(batches, max(1, len(speech.dev_noises) // 4)), cache / "dev")


def remembered(path: Path, compute: Callable[[], Results]) -> Results:
    if not path.exists():
        with stage(path.stem):
            compute().save(path)
    return Results.load(path)


def accuracy_rows(systems: Mapping[str, Results], baseline: str) -> str:
    """A Markdown table by SNR, with the mean's interval and the paired gain over ``baseline``."""
    reference = systems[baseline]
    rows = [
        [
            name,
            *(f"{found.accuracy([snr]).value:.1f}" for snr in (None, *found.snrs)),
            str(found.accuracy()),
            "" if name == baseline else str(found.gain_over(reference)),
        ]
        for name, found in systems.items()
    ]
    snrs = [f"{snr:g}" for snr in reference.snrs]
    return markdown_table(["system", "clean", *snrs, "mean 20..0", f"over {baseline}"], rows)
