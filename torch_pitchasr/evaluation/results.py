"""Word accuracy by condition, with intervals from resampling speakers."""

import json
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jiwer
import numpy as np

from torch_pitchasr.io.atomic import write_text

FORMAT_VERSION = 1
COUNTS = ("words", "substitutions", "deletions", "insertions")
_RESAMPLES = 2000


class Condition(NamedTuple):
    noise: str = "clean"
    snr: float | None = None


class Estimate(NamedTuple):
    """Percentage points, with a 95 % interval."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.value:.1f} [{self.low:.1f}, {self.high:.1f}]"


def error_counts(reference: Sequence[str], hypothesis: Sequence[str]) -> tuple[int, int, int, int]:
    """The reference's words, and the substitutions, deletions and insertions."""
    if list(reference) == list(hypothesis):
        return len(reference), 0, 0, 0
    aligned = jiwer.process_words(" ".join(reference), " ".join(hypothesis))
    return len(reference), aligned.substitutions, aligned.deletions, aligned.insertions


@dataclass(frozen=True)
class Results:
    speakers: list[str]
    counts: dict[Condition, np.ndarray]
    """For each condition ``(speakers, 4)``, in the order of ``COUNTS``."""

    @property
    def noises(self) -> list[str]:
        return list(dict.fromkeys(c.noise for c in self.counts if c.snr is not None))

    @property
    def snrs(self) -> list[float]:
        return sorted({c.snr for c in self.counts if c.snr is not None}, reverse=True)

    @property
    def headline_snrs(self) -> list[float | None]:
        """Those from 20 to 0 dB; failing that all of them, or the clean condition."""
        return [*([snr for snr in self.snrs if 0 <= snr <= 20] or self.snrs)] or [None]

    def accuracy(
        self, snrs: Collection[float | None] | None = None, noise: str | None = None
    ) -> Estimate:
        """``(N - S - D - I) / N`` over ``snrs`` (None is clean), by default the headline's."""
        return _estimate(self._resampled(snrs, noise))

    def gain_over(self, other: "Results", snrs: Collection[float | None] | None = None) -> Estimate:
        """The difference in accuracy, with both systems scored on the same resamples."""
        if other.speakers != self.speakers:
            raise ValueError("a paired comparison needs the same speakers on both sides")
        snrs = snrs or self.headline_snrs
        return _estimate(self._resampled(snrs, None) - other._resampled(snrs, None))

    def _resampled(self, snrs: Collection[float | None] | None, noise: str | None) -> np.ndarray:
        """The accuracy, followed by that of each seeded resample."""
        snrs = snrs or self.headline_snrs
        chosen = [n for c, n in self.counts.items() if c.snr in snrs and noise in (None, c.noise)]
        if not chosen:
            raise ValueError(f"nothing was scored at {snrs} dB in {noise or 'any noise'}")
        counts, size = np.sum(chosen, 0), len(self.speakers)
        totals = np.stack([counts[:, 0], counts[:, 1:].sum(1)], 1)
        draw = np.random.default_rng(0)
        parts = 1 + size // 500  # Keeps the table of draws small when there are many speakers.
        shape = _RESAMPLES // parts + 1, size
        drawn = [totals[draw.integers(size, size=shape)].sum(1) for _ in range(parts)]
        words, errors = np.concatenate([totals.sum(0, keepdims=True), *drawn]).T
        return 100 * (1 - errors / np.maximum(words, 1))

    def to_json(self) -> dict[str, Any]:
        conditions = [
            {
                **condition._asdict(),
                "accuracy": self.accuracy([condition.snr], condition.noise)._asdict(),
                **dict(zip(COUNTS, counts.sum(0).tolist(), strict=True)),
                "by_speaker": counts.tolist(),
            }
            for condition, counts in self.counts.items()
        ]
        mean = {"snrs": self.headline_snrs, **self.accuracy()._asdict()}
        return {
            "format_version": FORMAT_VERSION,
            "mean": mean,
            "speakers": self.speakers,
            "conditions": conditions,
        }

    def save(self, path: str | Path) -> None:
        write_text(path, json.dumps(self.to_json()) + "\n")

    @classmethod
    def load(cls, path: str | Path) -> "Results":
        saved = json.loads(Path(path).read_bytes())
        if saved.get("format_version") != FORMAT_VERSION:
            raise ValueError(f"{path}: not results of format version {FORMAT_VERSION}")
        counts = {
            Condition(c["noise"], c["snr"]): np.array(c["by_speaker"]) for c in saved["conditions"]
        }
        return cls(saved["speakers"], counts)


def _estimate(values: np.ndarray) -> Estimate:
    return Estimate(float(values[0]), *np.percentile(values[1:], [2.5, 97.5]).tolist())
