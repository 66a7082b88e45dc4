"""Speech detection beside Silero: the area under the ROC curve, and the speed on one thread.

The sentences of test-clean come in turn, each at its own level. Where their words lie is
model-labelled, by aligning the clean audio.
"""

import argparse
import random
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice

import numpy as np
import torch
from scipy.stats import mannwhitneyu
from torch import Tensor
from torch.nn.functional import pad

import torch_pitchasr as pa
from benchmarks import material
from benchmarks.measure import in_turns
from recipes.broad.corpora import FOLDERS
from recipes.common import arguments, parse
from recipes.held_out import RATE
from recipes.peers.detectors import SILERO_HOP, silero
from torch_pitchasr.data.mixing import active_power, noise_segment
from torch_pitchasr.evaluation import markdown_table

SNRS = {"clean": np.inf, "10 dB": 10.0, "0 dB": 0.0}
_SENTENCES_IN_A_FILE, _HOP = 8, RATE // 100
_SILERO_DELAYS = (0, 1, 2, 3, 4)
"""In its hops. It hears nothing ahead, so its answers are moved back by whichever suits it best."""


def files(options: argparse.Namespace) -> Iterator[tuple[dict[str, Tensor], np.ndarray]]:
    """A file in each condition, and for each 10 ms whether it lies in a word."""
    sentences, noises = material.sentences(options, options.every), material.noises(options)
    draw, aligner = random.Random(0), pa.Recognizer.english()
    numbered = enumerate(draw.sample(sentences, len(sentences)))
    while group := list(islice(numbered, _SENTENCES_IN_A_FILE)):
        parts, labels = {name: [] for name in SNRS}, []
        for number, clip in group:
            pause = (
                _HOP * round(100 * draw.uniform(0.25, 2.5)),
                round(RATE * draw.uniform(0.25, 2.5)),
            )
            speech = pad(clip.waveform / active_power(clip.waveform, RATE) ** 0.5, pause)
            speech = speech[: len(speech) // _HOP * _HOP]
            noise = noise_segment(noises[number % len(noises)], len(speech), number)
            noise = noise / (noise.square().mean() + 1e-12).sqrt()
            level = 0.05 * 10 ** (-draw.uniform(0, 20) / 20)
            for name, snr in SNRS.items():
                parts[name].append(level * (speech + noise * 10 ** (-snr / 20)))
            labels.append(np.zeros(len(speech) // _HOP, bool))
            for word in aligner.align(clip.waveform, [clip.words], exact=True)[0]:
                start, end = (pause[0] // _HOP + round(100 * t) for t in (word.start, word.end))
                labels[-1][start:end] = True
        yield {name: torch.cat(own) for name, own in parts.items()}, np.concatenate(labels)


def ours(detector: pa.SpeechDetector, waveform: Tensor) -> tuple[np.ndarray, np.ndarray]:
    found = detector(waveform[None])
    return found.times.numpy(), found.probability[0].numpy()


def theirs(waveform: Tensor) -> tuple[np.ndarray, np.ndarray]:
    chances = silero(waveform.numpy())
    return (np.arange(len(chances)) + 0.5) * SILERO_HOP / RATE, chances


def area(
    found: Sequence[tuple[np.ndarray, np.ndarray]], labels: Sequence[np.ndarray], delay: float
) -> float:
    chances = np.concatenate(
        [
            np.interp((np.arange(len(own)) + 0.5) / 100, times - delay, probability)
            for (times, probability), own in zip(found, labels, strict=True)
        ]
    )
    speech, others = (chances[np.concatenate(labels) == wanted] for wanted in (True, False))
    return mannwhitneyu(speech, others).statistic / len(speech) / len(others)


def main() -> None:
    parser = arguments(__doc__, "detection", *FOLDERS, "dns")
    parser.add_argument("--every", type=int, default=1, help="take one sentence in so many")
    material.add_dev_option(parser)
    options = parse(parser)
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    systems: dict[str, Callable[[Tensor], tuple[np.ndarray, np.ndarray]]] = {
        "ours": partial(ours, pa.SpeechDetector(RATE)),
        "ours, causal": partial(ours, pa.SpeechDetector(RATE, causal=True)),
        "Silero": theirs,
    }
    found, labels = {(system, name): [] for system in systems for name in SNRS}, []
    for waveforms, own in files(options):
        labels.append(own)
        for (system, name), results in found.items():
            results.append(systems[system](waveforms[name]))
    timed = waveforms["10 dB"].repeat(20)[: 30 * RATE]
    timings, rows = in_turns([partial(run, timed) for run in systems.values()]), []
    for system, timing in zip(systems, timings, strict=True):
        delays = np.array(_SILERO_DELAYS if system == "Silero" else [0]) * SILERO_HOP / RATE
        areas = (max(area(found[system, name], labels, delay) for delay in delays) for name in SNRS)
        rows.append([system, *(f"{own:.4f}" for own in areas), f"{30 / timing.seconds:.0f}"])
    hours = sum(map(len, labels)) / 360_000
    print(markdown_table([f"area, over {hours:.1f} hours", *SNRS, "x real time"], rows))


if __name__ == "__main__":
    main()
