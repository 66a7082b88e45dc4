"""Train and score every front end on noisy digits. An interrupted run is resumed."""

import argparse
from collections.abc import Iterable
from functools import partial

from recipes.common import arguments, cached, parse, stage
from recipes.digits import an4, digit_strings
from recipes.noisy_digits import systems
from recipes.noisy_digits.data import RATE, material
from recipes.noisy_digits.models import Models
from recipes.noisy_digits.scoring import (
    HEADLINE,
    SNRS,
    Bench,
    accuracy_rows,
    dev_bench,
    remembered,
    rotating,
)
from recipes.noisy_digits.systems import System
from torch_pitchasr.data import load_noises
from torch_pitchasr.evaluation import Results, markdown_table, mixtures, plot_accuracy

LEVEL_CHANGE_DB = 12
PLOTTED = ("fbank", "mfcc", "averaging", "md-edges", "md-tunnel", "oracle mask")


class Experiment:
    def __init__(self, options: argparse.Namespace) -> None:
        self.out = options.out
        speech = material(options)
        self.models = Models(speech, self.out / "models")
        self.dev = dev_bench(speech, self.out)
        strings = digit_strings(an4(options.an4, "test"))
        self.mixtures = partial(
            mixtures, strings, load_noises(options.noise_test), sample_rate=RATE
        )
        self.test = Bench(self.mixtures(SNRS), self.out / "test")

    def penalty(self, name: str, system: System) -> float:
        """Chosen on dev, with the model that has not seen it."""
        return cached(
            self.out / "penalties" / f"{name}.pickle",
            lambda: self.dev.best_penalty(system.build(self.models, final=False), **system.options),
        )

    def scored(self, name: str, system: System, bench: Bench, penalty: partial[float]) -> Results:
        def compute() -> Results:
            recognizer = system.build(self.models, final=True)
            recognizer.hmm.word_penalty = penalty()
            return bench.results(recognizer, **system.options)

        return remembered(bench.cache / f"{name}.json", compute)

    def rows(self, names: Iterable[str], bench: Bench) -> dict[str, Results]:
        chosen = {name: systems.SYSTEMS[name] for name in names}
        return {n: self.scored(n, s, bench, partial(self.penalty, n, s)) for n, s in chosen.items()}

    def matched(self) -> Results:
        """Each SNR's model on that SNR, under the multi-condition model's penalty."""
        counts, speakers, reference = {}, [], "mfcc, multi-condition"
        penalty = partial(self.penalty, reference, systems.SYSTEMS[reference])
        for snr in (None, *SNRS):
            part = self.scored(f"matched {snr}", systems.matched(snr), self.test.at(snr), penalty)
            counts, speakers = counts | part.counts, part.speakers
        return Results(speakers, counts)

    def mechanisms(self) -> str:
        """On a quarter of the mixtures, and without a word penalty, as in the thesis."""
        bench = Bench(rotating(self.mixtures(HEADLINE), 4), self.out / "mechanisms")
        rows = []
        for name, system in systems.MECHANISMS.items():
            cells = []
            for oracle, remask in systems.ORACLES.items():
                variant = system._replace(clean_f0=True, remask=remask)
                found = self.scored(f"{name}, {oracle}", variant, bench, partial(float, 0))
                cells.append(f"{found.accuracy().value:.1f} ({found.accuracy([0]).value:.1f})")
            rows.append([name, *cells])
        return markdown_table(["mean (0 dB)", *systems.ORACLES], rows)

    def changing_noise(self) -> str:
        batches = self.mixtures((10, 5), level_change=LEVEL_CHANGE_DB)
        changing = self.rows(systems.CHANGING_NOISE, Bench(batches, self.out / "changing"))
        steady = self.rows(systems.CHANGING_NOISE, self.test)
        rows = [
            [
                name,
                *(f"{r.accuracy([10, 5]).value:.1f}" for r in (steady[name], found)),
                str(found.gain_over(changing["md-vad"])),
            ]
            for name, found in changing.items()
        ]
        return markdown_table(["10 and 5 dB", "steady", "changing", "changing, over md-vad"], rows)


def main() -> None:
    parser = arguments(__doc__, "noisy_digits", "an4", "fsdd", "noise/train", "noise/test")
    parser.add_argument(
        "--only", nargs="+", choices=list(systems.SYSTEMS), metavar="ROW", help="just these rows"
    )
    options = parse(parser)
    with stage("everything"):
        experiment = Experiment(options)
        results = experiment.rows(
            dict.fromkeys(["mfcc", *(options.only or systems.SYSTEMS)]), experiment.test
        )
        if not options.only:
            results[systems.MATCHED] = experiment.matched()
        tables = [accuracy_rows(results, baseline="mfcc")]
        if not options.only:
            tables += [experiment.mechanisms(), experiment.changing_noise()]
    (options.out / "tables.md").write_text("\n".join(tables))
    shown = {name: found for name, found in results.items() if options.only or name in PLOTTED}
    plot_accuracy(shown, options.out / "accuracy.png")
    print(*tables, sep="\n")


if __name__ == "__main__":
    main()
