"""Perceptual quality and intelligibility, through the ``pesq`` and ``pystoi`` packages."""

import contextlib
import math
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_pitchasr.dsp.resample import resample

MEASURES = ("pesq_nb_raw", "pesq_nb", "pesq_wb_raw", "pesq_wb", "stoi")
"""``pesq_nb`` and ``pesq_wb`` are MOS-LQO. Wide-band scores need audio of at least 16 kHz."""

_LONGEST_PIECE = 15
"""Seconds. The reference code has room for 50 stretches of speech, and crashes on more."""

# P.862.1 and P.862.2 map a raw score x to 0.999 + 4 / (1 + exp(offset - slope * x)).
_MAPPINGS = {"nb": (1.4945, 4.6607), "wb": (1.3669, 3.8224)}


class Unscorable(ValueError):
    """The measure has no value for this audio."""


class Summary(NamedTuple):
    mean: float
    deviation: float
    files: int

    def __str__(self) -> str:
        return f"{self.mean:.3f} \u00b1 {self.deviation:.3f}"


def require_scorers() -> None:
    try:
        import pesq  # noqa: F401
        import pystoi  # noqa: F401
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"quality scores need {error.name}: install this package's quality extra, "
            "or pip install pesq pystoi"
        ) from error


def _pesq(rate: int, reference: np.ndarray, degraded: np.ndarray, *, band: str) -> float:
    """A long recording is cut at quiet moments, and scores the mean of its pieces with speech."""
    import pesq

    longest, step, cuts = _LONGEST_PIECE * rate, rate // 10, [0]
    if len(reference) <= 1.2 * longest:
        return float(pesq.pesq(rate, reference, degraded, band))
    while len(reference) - cuts[-1] > 1.2 * longest:
        candidates = reference[cuts[-1] + longest // 2 : cuts[-1] + longest].reshape(-1, step)
        cuts.append(cuts[-1] + longest // 2 + int(candidates.var(1).argmin()) * step + step // 2)
    scores = {}
    for start, stop in pairwise([*cuts, len(reference)]):
        if reference[start:stop].any():
            with contextlib.suppress(pesq.NoUtterancesError):
                scores[start, stop] = pesq.pesq(
                    rate, reference[start:stop], degraded[start:stop], band
                )
    if not scores:
        raise Unscorable("No utterances detected")
    return float(
        np.average(list(scores.values()), weights=[stop - start for start, stop in scores])
    )


def quality_scores(reference: Tensor, degraded: Tensor, sample_rate: int) -> dict[str, float]:
    """``MEASURES`` for two recordings of one channel, or :class:`Unscorable` with the reason."""
    require_scorers()
    import pesq
    import pystoi

    if reference.numel() != degraded.numel():
        raise Unscorable(f"{reference.numel()} samples cannot be compared with {degraded.numel()}")
    if not all(x.any() and x.isfinite().all() for x in (reference, degraded)):
        raise Unscorable("the audio is silent or not finite")
    rate = 16000 if sample_rate >= 16000 else 8000
    pair = [
        resample(x.detach().flatten().float().cpu(), sample_rate, rate).numpy()
        for x in (reference, degraded)
    ]
    scores = {}
    try:
        for band in ("nb", "wb") if rate == 16000 else ("nb",):
            slope, offset = _MAPPINGS[band]
            mos = _pesq(rate, *pair, band=band)
            scores[f"pesq_{band}_raw"] = (offset - math.log(4 / (mos - 0.999) - 1)) / slope
            scores[f"pesq_{band}"] = mos
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)  # pystoi warns and returns about 0.
            scores["stoi"] = float(pystoi.stoi(*pair, rate))
    except (pesq.PesqError, ValueError, RuntimeWarning) as error:
        reason = error.args[0].decode() if isinstance(error.args[0], bytes) else error.args[0]
        raise Unscorable(reason.split(". Returning")[0]) from error
    return scores


def summarize(scores: Iterable[Mapping[str, float]]) -> dict[str, Summary]:
    """The mean and standard deviation of each measure, over the files that have it."""
    values = defaultdict(list)
    for file in scores:
        for measure, value in file.items():
            values[measure].append(value)
    return {m: Summary(float(np.mean(v)), float(np.std(v)), len(v)) for m, v in values.items()}
