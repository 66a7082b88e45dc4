"""The three vocoders, their ablations, SPTK and WORLD, scored by PESQ on AN4 and FDA."""

import functools
import sys
from collections import defaultdict
from collections.abc import Callable

import numpy as np
from torch import Tensor

import torch_pitchasr as pa
from recipes.common import arguments, cached, parse, stage
from recipes.digits import an4
from recipes.peers.vocoders import RATE, sptk, world
from torch_pitchasr.evaluation import markdown_table, quality_scores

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
            except ValueError as error:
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
        every = [file for files in scores.values() for file in files]
        narrow, wide, stoi = ([file[m] for file in every] for m in ("pesq_nb", "pesq_wb", "stoi"))
        by_group = (f"{np.mean([f['pesq_nb'] for f in files]):.2f}" for files in scores.values())
        overall = f"{np.mean(narrow):.3f} \u00b1 {np.std(narrow):.3f}"
        rows.append(
            [
                name,
                *by_group,
                overall,
                f"{np.mean(wide):.3f}",
                f"{np.mean(stoi):.3f}",
                str(len(every)),
            ]
        )
    table = markdown_table(["vocoder", *groups, "all", "wide band", "STOI", "files"], rows)
    (options.out / "results.md").write_text(table)
    print(table)


if __name__ == "__main__":
    main()
