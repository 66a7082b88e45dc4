"""The three vocoders, their ablations, SPTK and WORLD, scored by PESQ on AN4 and FDA."""

import functools
import sys
from collections import defaultdict
from collections.abc import Callable

import numpy as np
import pysptk
import pyworld
import torch
from pysptk.synthesis import MLSADF, Synthesizer
from torch import Tensor

import torch_pitchasr as pa
from recipes.common import arguments, cached, parse, stage
from torch_pitchasr.data.corpora import an4
from torch_pitchasr.evaluation.quality import Unscorable, quality_scores, summarize
from torch_pitchasr.evaluation.tables import markdown_table
from torch_pitchasr.io.atomic import write_text

RATE, HOP, ORDER, ALPHA = 16000, 80, 39, 0.42
OURS = {
    "melcep": ("melcep", {}),
    "melcep, order 24": ("melcep", {"order": 24}),
    "melcep, simple excitation": ("melcep", {"excitation": "simple"}),
    "adaptive": ("adaptive", {}),
    "adaptive, order 24": ("adaptive", {"order": 24}),
    "adaptive, full envelope": ("adaptive", {"order": None}),
    "harmonic": ("harmonic", {}),
    "harmonic, order 24": ("harmonic", {"order": 24}),
}


def world(waveform: Tensor) -> Tensor:
    """With Harvest, its better pitch tracker, and the envelope through 39 mel-cepstra."""
    samples = waveform[0].double().numpy()
    f0, times = pyworld.harvest(samples, RATE, 60, 500)
    envelope, aperiodicity = (
        f(samples, f0, times, RATE) for f in (pyworld.cheaptrick, pyworld.d4c)
    )
    # Both conversions are linear in the log spectrum, so they are applied as one matrix.
    smooth = np.exp(np.log(envelope) @ _through_mel_cepstra(envelope.shape[1]))
    return torch.tensor(pyworld.synthesize(f0, smooth, aperiodicity, RATE)[: len(samples)])


@functools.cache
def _through_mel_cepstra(bins: int) -> np.ndarray:
    return np.log(
        pysptk.mc2sp(pysptk.sp2mc(np.exp(np.eye(bins)), ORDER, ALPHA), ALPHA, 2 * bins - 2)
    )


def sptk(waveform: Tensor) -> Tensor:
    """SWIPE, mel-cepstra of 25 ms Blackman windows, pulses or noise, and the MLSA filter."""
    samples = waveform[0].double().numpy() * 32768
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(samples, (200, 200 + 2 * HOP)), 400)[
        ::HOP
    ]
    windowed = np.pad(frames * pysptk.blackman(400), ((0, 0), (0, 112)))
    cepstra = pysptk.mcep(windowed, ORDER, ALPHA, etype=1, eps=1e-5)
    periods = pysptk.swipe(np.pad(samples, (0, 2 * HOP)), RATE, HOP, 60, 500, otype="pitch")
    synthesizer = Synthesizer(MLSADF(ORDER, ALPHA, pd=5), HOP)
    spoken = synthesizer.synthesis(
        pysptk.excite(periods, HOP, gaussian=True), pysptk.mc2b(cepstra, ALPHA)[1:]
    )
    return torch.tensor(spoken[: len(samples)] / 32768)


def scores_by_group(
    system: Callable[[Tensor], Tensor], groups: dict[str, list[pa.Clip]]
) -> dict[str, list]:
    scores = defaultdict(list)
    for group, clips in groups.items():
        for clip in clips:
            try:
                scores[group].append(
                    quality_scores(clip.waveform, system(clip.waveform[None]), RATE)
                )
            except Unscorable as error:
                print(f"not scored: {clip.id}: {error}", file=sys.stderr)
    return scores


def main() -> None:
    parser = arguments(__doc__, "vocoders", "an4", "fda")
    parser.add_argument("--every", type=int, default=10, help="take one FDA sentence in this many")
    options = parse(parser)
    dates = [clip for clip in an4(options.an4, "test", RATE) if clip.id.startswith("cen8")]
    sentences = [
        pa.Clip(p.stem, pa.load_audio(p, RATE)[0][0])
        for p in sorted(options.fda.glob("*.wav"))[:: options.every]
    ]
    groups = {
        "AN4 women": [clip for clip in dates if clip.speaker[0] == "f"],
        "AN4 men": [clip for clip in dates if clip.speaker[0] == "m"],
        "FDA woman": [clip for clip in sentences if clip.id[:2] == "sb"],
        "FDA man": [clip for clip in sentences if clip.id[:2] == "rl"],
    }
    systems = {name: pa.vocoder(kind, RATE, **settings) for name, (kind, settings) in OURS.items()}
    rows = []
    for name, system in (systems | {"SPTK (pysptk)": sptk, "WORLD (pyworld)": world}).items():
        with stage(name):
            path = options.out / f"{name}-{options.every}.pickle"
            scores = cached(path, functools.partial(scores_by_group, system, groups))
        overall = summarize(file for files in scores.values() for file in files)
        by_group = (f"{summarize(files)['pesq_nb'].mean:.2f}" for files in scores.values())
        means = (f"{overall[measure].mean:.3f}" for measure in ("pesq_wb", "stoi"))
        rows.append([name, *by_group, str(overall["pesq_nb"]), *means, str(overall["stoi"].files)])
    table = markdown_table(["vocoder", *groups, "all", "wide band", "STOI", "files"], rows)
    write_text(options.out / "results.md", table)
    print(table)


if __name__ == "__main__":
    main()
