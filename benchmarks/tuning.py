"""What five minutes of tuning win back from each mismatch, and whether thresholds find their way.

AN4's dev and train speakers are tuned on and its test speakers scored, at 10 dB. The children
are tuned on in speechocean762's train part and scored in its test part.
"""

import argparse
import itertools
import time
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

import torch_pitchasr as pa
from benchmarks.measure import machine
from recipes import held_out
from recipes.common import arguments, parse, stage
from recipes.digits import an4, digit_strings
from torch_pitchasr.data import augment, mixing
from torch_pitchasr.evaluation import Results, markdown_table

RATE, SNR, TUNING_SECONDS, REPEATS = 8000, 10, 300, 4
CHANNELS: dict[str, Callable[[Tensor], Tensor]] = {
    "dull microphone": lambda x: augment.shape_spectrum(x, augment.tilt(RATE, -6)),
    "telephone": lambda x: augment.shape_spectrum(x, augment.band_pass(RATE, 400, 3000)),
    "reverberant room": lambda x: augment.reverberate(x, RATE, 0.7, -3),
}
MISMATCHES = (*CHANNELS, "steady machine", "noise that jumps", "children")


def machine_noise() -> Tensor:
    """A motor's harmonics at 118 Hz and a whine, over a band of hiss."""
    phase, seeded = 2 * torch.pi * torch.arange(30 * RATE) / RATE, torch.Generator().manual_seed(1)
    motor = sum(
        torch.sin(118 * k * phase + k * k) * torch.rand((), generator=seeded) for k in range(1, 25)
    )
    hiss = augment.shape_spectrum(
        torch.randn(len(phase), generator=seeded), augment.band_pass(RATE, 700, 2400)
    )
    return motor + 1.5 * torch.sin(1730 * phase) + 2 * hiss


def mismatched(name: str, clips: Sequence[pa.Clip], noises: Sequence[Tensor]) -> Iterator[pa.Clip]:
    noises = [machine_noise()] if name == "steady machine" else noises
    for index, clip in enumerate(clips):
        speech, noise = CHANNELS.get(name, torch.clone)(clip.waveform), noises[index % len(noises)]
        added = pa.mix(speech, noise, 0 if name == "steady machine" else SNR, RATE, index) - speech
        if name == "noise that jumps":
            added = added * mixing.level_ramp(len(added), 12, index) * 2**0.5
        yield clip._replace(id=f"{clip.id} {index}", waveform=speech + added)


def five_minutes(clips: Sequence[pa.Clip]) -> list[pa.Clip]:
    ends = itertools.accumulate(len(clip.waveform) / RATE for clip in clips)
    return [clip for clip, end in zip(clips, ends, strict=True) if end <= TUNING_SECONDS]


def sets(options: argparse.Namespace, name: str) -> tuple[list[pa.Clip], list[pa.Clip]]:
    """To tune on, in the training noises, and to score, in the test noises."""
    if name == "children":
        tuning, test = (
            held_out.digit_clips(options.speechocean762 / p, RATE) for p in ("train", "test")
        )
    else:
        tuning = digit_strings(an4(options.an4, "dev") + an4(options.an4, "train"))
        test = digit_strings(an4(options.an4, "test"))
    heard, unheard = (
        list(pa.data.load_noises(f).values()) for f in (options.noise_train, options.noise_test)
    )
    repeated = [clip for clip in test for _ in range(REPEATS)]
    return list(mismatched(name, five_minutes(tuning), heard)), list(
        mismatched(name, repeated, unheard)
    )


def mismatches(options: argparse.Namespace) -> str:
    packaged, rows, shares = pa.Recognizer.load(), [], []
    tunnel = packaged.with_frontend("md-tunnel")
    for name in options.mismatches:
        tuning, test = sets(options, name)
        before = {model: pa.evaluate(model, test) for model in (packaged, tunnel)}

        def gain(
            model: pa.Recognizer, level: str, tuning: list = tuning, test: list = test
        ) -> Results:
            return pa.evaluate(pa.tune(model, tuning, level=level), test)

        with stage(name):
            after = [gain(packaged, level) for level in ("thresholds", "channel", "auto")]
            masked = gain(tunnel, "thresholds")
        errors = [100 - results.accuracy().value for results in (before[packaged], after[-1])]
        shares.append(100 * (1 - errors[1] / errors[0]))
        gains = (str(results.gain_over(before[packaged])) for results in after)
        cells = f"{before[tunnel].accuracy().value:.1f}", str(masked.gain_over(before[tunnel]))
        rows.append([name, f"{100 - errors[0]:.1f}", *gains, f"{shares[-1]:.0f} %", *cells])
    header = [
        "mismatch",
        "packaged",
        "thresholds",
        "channel",
        "model",
        "errors removed",
        "md-tunnel",
        "thresholds",
    ]
    return (
        f"{markdown_table(header, rows)}\nOn average, {np.mean(shares):.1f} % of the errors go.\n"
    )


def recovery(options: argparse.Namespace) -> str:
    """The sweep is scored on the test set itself, so its best is an upper bound."""
    (tuning, test), packaged, rows = sets(options, "no mismatch"), pa.Recognizer.load(), []

    def at(threshold: float) -> pa.Recognizer:
        return packaged.with_frontend("md-tunnel", threshold=float(threshold))

    swept = {
        threshold: pa.evaluate(at(threshold), test).accuracy().value
        for threshold in range(-15, 10, 2)
    }
    best = max(swept, key=swept.get)
    rows.append(["best of the sweep", str(best), f"{swept[best]:.2f}", "", ""])
    for name, start in ("10 dB too high", at(7)), ("10 dB too low", at(-13)):
        tuned = pa.tune(start, tuning, level="thresholds")
        (first, before), (last, after) = (
            (m.frontend.settings.threshold, pa.evaluate(m, test)) for m in (start, tuned)
        )
        rows.append(
            [
                name,
                f"{first:g}",
                f"{before.accuracy().value:.2f}",
                f"{last:.1f}",
                f"{after.accuracy().value:.2f}",
            ]
        )
    return markdown_table(["md-tunnel", "threshold", "accuracy", "tuned", "accuracy"], rows)


def speed(options: argparse.Namespace) -> str:
    tuning, start = sets(options, "dull microphone")[0], time.perf_counter()
    pa.tune(pa.Recognizer.load(), tuning)
    seconds = time.perf_counter() - start
    return f"Five minutes took {seconds:.0f} s on {machine(torch.device('cpu'))}.\n"


def main() -> None:
    parts = {part.__name__: part for part in (mismatches, recovery, speed)}
    parser = arguments(__doc__, "tuning", "an4", "speechocean762", "noise/train", "noise/test")
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--mismatches", nargs="+", choices=MISMATCHES, default=MISMATCHES)
    options = parse(parser)
    for part in options.only:
        print(parts[part](options), flush=True)


if __name__ == "__main__":
    main()
