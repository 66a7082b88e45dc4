"""What each part of the packaged recogniser brings, and how it fares away from AN4.

Run it with the same --out as recipes.digit_model, whose models and mixtures it takes up.
"""

import argparse
import random
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

import torch_pitchasr as pa
from recipes.common import arguments, cached, parse, training_noises
from recipes.digit_model.mask import digit_string, noisy_batches, train_mask, without_pitch
from recipes.digit_model.system import HYBRID, with_mask
from recipes.noisy_digits.data import RATE, material
from recipes.noisy_digits.models import Models
from recipes.noisy_digits.scoring import (
    HEADLINE,
    Bench,
    accuracy_rows,
    dev_bench,
    remembered,
    rotating,
)
from torch_pitchasr.data import augment
from torch_pitchasr.data.corpora import an4, digit_strings, fsdd, load_noises
from torch_pitchasr.data.mixing import in_conditions
from torch_pitchasr.evaluation.protocol import SNRS, mixtures
from torch_pitchasr.evaluation.results import Condition, Results
from torch_pitchasr.evaluation.tables import markdown_table
from torch_pitchasr.io.atomic import write_text
from torch_pitchasr.masks.learned import LearnedMask
from torch_pitchasr.training.segments import align

_ROOM_TONE = 3e-4 * torch.randn(2 * RATE, generator=torch.Generator().manual_seed(0))
CHANGES: dict[str, Callable[[Tensor], Tensor]] = {
    "as recorded": lambda x: x,
    "30 dB softer": lambda x: x * 10**-1.5,
    "10 dB louder": lambda x: x * 10**0.5,
    "telephone band": lambda x: augment.shape_spectrum(x, augment.band_pass(RATE)),
    "tilt -3 dB/octave": lambda x: augment.shape_spectrum(x, augment.tilt(RATE, -3)),
    "tilt +3 dB/octave": lambda x: augment.shape_spectrum(x, augment.tilt(RATE, 3)),
    "reverberation, RT60 0.3 s": lambda x: augment.reverberate(x, RATE, 0.3, 6),
    "2 s of digital silence around": lambda x: pad(x, (2 * RATE, 2 * RATE)),
    "2 s of other room tone around": lambda x: torch.cat([_ROOM_TONE, x, _ROOM_TONE]),
}


class Report:
    def __init__(self, options: argparse.Namespace) -> None:
        self.options, self.out = options, options.out
        self.speech = material(options)
        self.packaged = pa.Recognizer.load(self.out / "digits.safetensors")
        self.models = Models(self.speech, self.out / "models")
        self.dev = dev_bench(self.speech, self.out)
        self.strings, self.noises = (
            digit_strings(an4(options.an4, "test")),
            load_noises(options.noise_test),
        )
        self.test = Bench(mixtures(self.strings, self.noises, SNRS, RATE), self.out / "test")
        self.half = Bench(
            rotating(mixtures(self.strings, self.noises, HEADLINE, RATE), 2), self.out / "half"
        )
        self.an4_only = self.speech._replace(fsdd=[])

    def row(self, name: str, variant: Callable[[], pa.Recognizer]) -> Results:
        """On half of the mixtures. Every variant keeps the packaged model's word penalty."""
        return remembered(self.half.cache / f"{name}.json", lambda: self.half.results(variant()))

    def small_mask(self, pitch: bool) -> LearnedMask:
        """A network trained briefly, on oracle masks of AN4 alone."""

        def prepare() -> list:
            draw = random.Random(1)
            strings = [digit_string(self.an4_only, draw) for _ in range(800)]
            noises = training_noises(self.options.noise_train, an4(self.options.an4, "train"))
            return noisy_batches(strings, noises, pa.frontend("md-learned"), draw)

        def train() -> LearnedMask:
            torch.manual_seed(0)
            mask = LearnedMask(None) if pitch else without_pitch(LearnedMask(None))
            batches = cached(self.out / "small-mixtures.pickle", prepare)
            return train_mask(mask, batches, 2, self.out / f"small-{pitch}")

        return cached(self.out / f"small-{pitch}.pickle", train)

    def ablation(self) -> str:
        whole = remembered(
            self.test.cache / "packaged.json", partial(self.test.results, self.packaged)
        )
        model, oracle_only = self.packaged, LearnedMask(self.out / "mask-oracle.safetensors")

        def behind(name: str) -> pa.Recognizer:
            other = model.with_frontend(name)
            return other if name == "mfcc" else with_mask(other, model.frontend.refine)

        variants = {
            **{name: partial(behind, name) for name in ("mfcc", "mfcc-imputed", "md-learned")},
            "md-hybrid, brief training without pitch cues": lambda: with_mask(
                model, self.small_mask(False)
            ),
            "md-hybrid, brief training": lambda: with_mask(model, self.small_mask(True)),
            "md-hybrid, trained on oracles only": partial(with_mask, model, oracle_only),
            "md-hybrid": lambda: model,
        }
        results = {name: self.row(name, variant) for name, variant in variants.items()}
        return (
            accuracy_rows({"packaged": whole}, "packaged")
            + "\n"
            + accuracy_rows(results, "md-hybrid")
        )

    def tuning(self) -> str:
        """Tuned on the dev speakers in training noises, with the HMM that has not seen them."""
        draft, final = (
            self.models.get(HYBRID, final).with_frontend("md-tunnel") for final in (False, True)
        )
        draft.hmm.word_penalty = final.hmm.word_penalty = self.dev.best_penalty(draft)
        copies = [
            run._replace(id=f"{run.id} {k}", waveform=pad(run.waveform, (1600, 1600)))
            for run in self.speech.dev
            for k in range(4)
        ]
        clips = in_conditions(
            copies, list(self.speech.dev_noises.values()), (15, 10, 5, 5, 0, 0), RATE
        )

        def tuned() -> Results:
            final.frontend = pa.tune(draft, clips, per_channel=True, steps=200).frontend
            return self.test.results(final)

        results = {
            "published thresholds": remembered(
                self.test.cache / "untuned.json", partial(self.test.results, final)
            )
        }
        results["tuned for each channel"] = remembered(self.test.cache / "tuned.json", tuned)
        return accuracy_rows(results, baseline="published thresholds")

    def other_speakers(self) -> str:
        draw = random.Random(2)
        digits = self.speech._replace(fsdd=fsdd(self.options.fsdd, range(40, 50)))
        strings = [digit_string(digits, draw, fsdd_share=1)._replace(id=str(i)) for i in range(120)]
        bench = Bench(
            rotating(mixtures(strings, self.noises, HEADLINE, RATE), 4), self.out / "fsdd"
        )
        model = with_mask(
            Models(self.an4_only, self.out / "an4-models").get(HYBRID, True), self.small_mask(True)
        )
        model.hmm.word_penalty = self.packaged.hmm.word_penalty
        systems = {
            "mfcc": model.with_frontend("mfcc"),
            "md-tunnel": model.with_frontend("md-tunnel"),
            "md-hybrid": model,
        }
        return accuracy_rows(
            {
                n: remembered(bench.cache / f"{n}.json", partial(bench.results, s))
                for n, s in systems.items()
            },
            "mfcc",
        )

    def other_channels(self) -> str:
        tunnel, rows = self.packaged.with_frontend("md-tunnel"), []
        changed = {
            n: [c._replace(waveform=f(c.waveform)) for c in self.strings]
            for n, f in CHANGES.items()
        }
        changed["trimmed to the speech"] = [
            clip._replace(
                waveform=clip.waveform[round(RATE * words[0].start) : round(RATE * words[-1].end)]
            )
            for clip, words in align(self.packaged.with_frontend("mfcc"), self.strings)
        ]
        for name, clips in changed.items():
            bench, cells = (
                Bench(
                    rotating(mixtures(clips, self.noises, [10], RATE), 4),
                    self.out / "channels" / name.replace("/", " per "),
                ),
                [],
            )
            for system in (self.packaged, tunnel):
                found = remembered(
                    bench.cache / f"{system.frontend.name}.json", partial(bench.results, system)
                )
                cells += [
                    f"{found.accuracy([None]).value:.1f}",
                    str(found.counts[Condition()][:, 3].sum()),
                    f"{found.accuracy([10]).value:.1f}",
                ]
            rows.append([name, *cells])
        return markdown_table(
            [
                "speech",
                "packaged, clean",
                "insertions",
                "10 dB",
                "md-tunnel, clean",
                "insertions",
                "10 dB",
            ],
            rows,
        )


def main() -> None:
    parser = arguments(__doc__, "digit_model", "an4", "fsdd", "noise/train", "noise/test")
    parts = ["ablation", "tuning", "other_speakers", "other_channels"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    report = Report(parse(parser))
    for part in report.options.only:
        write_text(report.out / f"{part}.md", table := getattr(report, part)())
        print(table)


if __name__ == "__main__":
    main()
