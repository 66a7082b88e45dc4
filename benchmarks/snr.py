"""The error of `--with snr` on test-clean in noises, beside WADA-SNR (Kim and Stern, 2008)."""

import functools
import tempfile

import numpy as np
import torch

import torch_pitchasr as pa
from benchmarks import material
from recipes.broad.corpora import FOLDERS
from recipes.common import arguments, parse
from recipes.held_out import RATE, in_noises
from torch_pitchasr.evaluation import markdown_table

SNRS = range(-5, 26, 5)
_SHAPE_OF_SPEECH = 0.4


def _spread(samples: np.ndarray) -> float:
    magnitudes = np.abs(samples / np.abs(samples).max()).clip(1e-10)
    return float(np.log(magnitudes.mean()) - np.log(magnitudes).mean())


@functools.cache
def _wada_table() -> tuple[np.ndarray, np.ndarray]:
    """By simulating the paper's model: speech of gamma-distributed magnitude in Gaussian noise."""
    draw, snrs = np.random.default_rng(0), np.arange(-20, 61)
    speech = draw.gamma(_SHAPE_OF_SPEECH, size=4_000_000) * draw.choice((-1, 1), 4_000_000)
    noise = speech.std() * draw.normal(size=len(speech))
    spreads = [_spread(speech + noise * 10 ** (-snr / 20)) for snr in snrs]
    return np.maximum.accumulate(spreads), snrs


def wada(clips: list[pa.Clip]) -> np.ndarray:
    return np.interp([_spread(clip.waveform.numpy()) for clip in clips], *_wada_table())


def ours(clips: list[pa.Clip]) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        pa.extract(clips, pa.frontend("fbank", RATE), folder, format="parquet", extras=["snr"])
        found = {item["id"]: item["snr"] for item in pa.StoredFeatures(folder)}
    return np.array([found[clip.id] for clip in clips])


def main() -> None:
    parser = arguments(__doc__, "snr", *FOLDERS, "dns")
    parser.add_argument("--every", type=int, default=10, help="take one sentence in so many")
    material.add_dev_option(parser)
    options = parse(parser)
    torch.set_num_threads(1)
    clips, noises = material.sentences(options, options.every), material.noises(options)
    mixed, rows = {snr: in_noises(clips, noises, snr) for snr in SNRS}, []
    for name, estimate in ("ours", ours), ("WADA-SNR", wada):
        errors = np.array([estimate(own) - snr for snr, own in mixed.items()])
        cells = (f"{np.abs(own).mean():.2f} ({own.mean():+.1f})" for own in (*errors, errors))
        rows.append([name, *cells])
    header = f"{len(clips)} sentences: mean error (bias), dB", *(f"{snr} dB" for snr in SNRS), "all"
    print(markdown_table(header, rows))


if __name__ == "__main__":
    main()
