"""The enhancer beside GTCRN, DeepFilterNet3 and RNNoise: for listeners, for recognisers, in speed.

Each system's scores are kept under --out, ours until its weights change.
"""

import argparse
import zlib
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from pesq import pesq
from pystoi import stoi

import torch_pitchasr as pa
from benchmarks.enhancement.digits import sphinx_errors
from benchmarks.measure import in_turns, machine
from recipes import held_out
from recipes.common import arguments, cached, parse, stage
from recipes.held_out import RATE
from recipes.peers import enhancers, recognizers
from torch_pitchasr.evaluation import Condition, markdown_table, score

System = Callable[[np.ndarray], np.ndarray]
SNRS = (None, 20, 5, 0)
OURS = {
    "ours": {},
    "ours, for listeners": {"attenuation": 40},
    "ours, causal": {"causal": True},
    "ours, causal, for listeners": {"causal": True, "attenuation": 40},
    "ours, v2": {"weights": "v2"},
    "ours, v1": {"weights": "v1"},
}
FOR_RECOGNISERS = ("unprocessed", "ours", "ours, causal", "GTCRN", "DeepFilterNet3")


class Comparison:
    def __init__(self, options: argparse.Namespace) -> None:
        self.options, self.keys = options, {}
        self.systems: dict[str, System] = {"unprocessed": np.copy}
        for name, settings in OURS.items():
            enhancer = pa.Enhancer(RATE, **settings)
            self.systems[name] = lambda x, run=enhancer: run(torch.from_numpy(x)[None])[0].numpy()
            probe = np.float32(np.sin(np.arange(RATE) ** 2 / 1e5))
            self.keys[name] = f"{name} {zlib.crc32(self.systems[name](probe).round(2) + 0):x}"
        self.systems["RNNoise"] = enhancers.rnnoise
        self.systems["GTCRN"] = partial(enhancers.gtcrn, options.peers / "gtcrn.onnx")
        self.systems["DeepFilterNet3"] = enhancers.deepfilternet

    def rows(
        self, part: str, names: Sequence[str], measure: Callable[[System], Any]
    ) -> list[list[str]]:
        rows = []
        for name in (name for name in names if name in (self.options.systems or names)):
            with stage(f"{part}, {name}"):
                path = self.options.out / part / f"{self.keys.get(name, name)}.pickle"
                rows.append([name, *cached(path, partial(measure, self.systems[name]))])
        return rows

    def quality(self) -> str:
        sets = [held_out.pairs(self.options.voicebank), held_out.pairs(self.options.dns)]

        def measure(system: System) -> list[str]:
            cells = []
            for pairs in sets:
                made = ((clean.numpy(), system(noisy.numpy())) for clean, noisy in pairs)
                scores = [(pesq(RATE, *pair, "wb"), stoi(*pair, RATE)) for pair in made]
                cells += [f"{mean:.3f}" for mean in np.mean(scores, 0)]
            return cells

        header = ["system", "VoiceBank PESQ", "STOI", "DNS PESQ", "STOI"]
        return markdown_table(header, self.rows("quality", list(self.systems), measure))

    def moonshine(self) -> str:
        @cache
        def clips(snr: float | None) -> list[pa.Clip]:
            return held_out.in_noises(held_out.test_clean(self.options, 10), noises, snr)

        def errors(system: System, snr: float | None) -> str:
            heard = [recognizers.moonshine(system(clip.waveform.numpy())) for clip in clips(snr)]
            return f"{100 - score([(Condition(), clips(snr), heard)]).accuracy().value:.2f}"

        noises = held_out.dns_noises(self.options)
        rows = self.rows("moonshine", FOR_RECOGNISERS, lambda s: [errors(s, snr) for snr in SNRS])
        return markdown_table(["Moonshine's errors, %", "clean", "20 dB", "5 dB", "0 dB"], rows)

    def sphinx(self) -> str:
        names = "unprocessed", "ours", "ours, v1", "GTCRN"
        rows = self.rows("sphinx", names, partial(sphinx_errors, self.options))
        header = ["PocketSphinx's errors, %", "clean", "10 dB", "5 dB", "0 dB", "all noise"]
        return markdown_table(header, rows)

    def speed(self) -> str:
        recordings = [noisy.numpy() for _, noisy in held_out.pairs(self.options.dns)[:3]]
        systems = self.systems | {"DeepFilterNet3": partial(enhancers.deepfilternet, fresh=False)}
        seconds, rows = sum(map(len, recordings)) / RATE, []
        names = "ours", "ours, causal", "RNNoise", "GTCRN", "DeepFilterNet3"
        works = [lambda run=systems[name]: list(map(run, recordings)) for name in names]
        for name, timing in zip(names, in_turns(works), strict=True):
            rows.append([name, f"{seconds / timing.seconds:.1f}", f"{timing.megabytes:.0f}"])
        table = markdown_table(["files of 10 s", "x real time", "peak MB"], rows)
        return f"{machine(torch.device('cpu'))}\n\n{table}"


def main() -> None:
    folders = "voicebank", "dns", "LibriSpeech", "peers", "an4", "noise/test"
    parser, parts = (
        arguments(__doc__, "enhancement", *folders),
        ["quality", "moonshine", "sphinx", "speed"],
    )
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--systems", nargs="+", help="just these rows")
    torch.set_num_threads(1)
    comparison = Comparison(parse(parser))
    for part in comparison.options.only:
        print(getattr(comparison, part)(), flush=True)


if __name__ == "__main__":
    main()
