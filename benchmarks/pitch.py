"""F0 frame error on FDA at 8 kHz, clean and in noise, beside Praat, RAPT and SwiftF0."""

from functools import partial

import numpy as np
import torch

import torch_pitchasr as pa
from benchmarks import peers
from recipes.common import arguments, parse
from torch_pitchasr.data.corpora import load_noises
from torch_pitchasr.evaluation.tables import markdown_table
from torch_pitchasr.pitch import PitchTracker

RATE, REFERENCE_STEP = 8000, 0.015
SNRS = (None, 10, 5, 0)


def ours(tracker: PitchTracker, samples: np.ndarray, _rate: int) -> peers.Track:
    track = tracker(torch.tensor(samples).float()[None])
    return track.times.numpy(), track.f0[0].numpy()


def calibration_error(probabilities: np.ndarray, truth: np.ndarray) -> float:
    """The mean gap between the stated and the observed share of voicing, over ten bins."""
    bins = np.minimum((10 * probabilities).astype(int), 9)
    return np.abs(np.bincount(bins, probabilities - truth)).sum() / len(truth)


def main() -> None:
    options = parse(arguments(__doc__, "pitch", "fda", "noise/test"))
    files, noises = (
        sorted(options.fda.glob("*.wav")),
        list(load_noises(options.noise_test).values()),
    )
    references = [np.loadtxt(path.with_suffix(".f0ref")) for path in files]
    clean = [pa.load_audio(path, RATE)[0][0] for path in files]
    conditions = [
        [
            (x if snr is None else pa.mix(x, noises[i % len(noises)], snr, RATE, i))
            .double()
            .numpy()
            for i, x in enumerate(clean)
        ]
        for snr in SNRS
    ]
    build = partial(pa.pitch_tracker, sample_rate=RATE, f_min=peers.F_MIN, f_max=peers.F_MAX)
    neural, truth = build("neural"), np.concatenate(references)

    def at_references(tracks: list[peers.Track]) -> np.ndarray:
        times = (np.arange(len(reference)) * REFERENCE_STEP for reference in references)
        return np.concatenate([peers.at_times(*pair) for pair in zip(tracks, times, strict=True)])

    trackers = {
        "neural": partial(ours, neural),
        "neural, causal": partial(ours, build("neural", causal=True)),
        "comb": partial(ours, build("comb")),
        "SwiftF0": peers.swift,
        "RAPT": peers.rapt,
        "Praat": peers.praat,
    }
    rows = []
    for name, track in trackers.items():
        found = (at_references([track(samples, RATE) for samples in audio]) for audio in conditions)
        rows.append([name, *(f"{100 * peers.frame_errors(f0, truth).mean():.2f}" for f0 in found)])
    gaps = []
    for audio in conditions:
        tracks = [neural(torch.tensor(samples).float()[None]) for samples in audio]
        voicing = at_references(
            [(track.times.numpy(), track.voicing[0].numpy()) for track in tracks]
        )
        gaps.append(f"{100 * calibration_error(voicing, truth > 0):.2f}")
    rows.append(["calibration error of neural's voicing", *gaps])
    print(markdown_table(["F0 frame error, %", "clean", "10 dB", "5 dB", "0 dB"], rows))


if __name__ == "__main__":
    main()
