"""Where our own time goes, and how it grows."""

import subprocess
import sys
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import torch
from torch import Tensor
from torch.utils.flop_counter import FlopCounterMode

import torch_pitchasr as pa
from benchmarks.measure import in_turns, timed
from benchmarks.speed.launches import count_launches
from benchmarks.workload import RATE, aurora_size_model
from torch_pitchasr.cli.demo import CLIPS
from torch_pitchasr.dsp.resample import resample
from torch_pitchasr.evaluation import markdown_table
from torch_pitchasr.kernels.dispatch import definitions_only

# Vector operations in the CPU kernel, where a multiply-add is one, as it is in the peak.
_BOUNDED_OPERATIONS, _UNBOUNDED_OPERATIONS = 40, 4


def stages(batch: Tensor) -> str:
    device, seconds = batch.device, batch.numel() / RATE
    front, hmm = pa.frontend("md-tunnel").to(device), aurora_size_model().to(device)
    found, out, work = front.complete(front.begin(batch)), front(batch), {}
    for link in front.plan.masked:
        stage = link.stage(dict(front.named_children()))
        work[link.slot] = partial(link.wire, stage, found)
    work["likelihoods"] = partial(hmm, *out)
    work["Viterbi"] = partial(hmm.decode, hmm(*out), out.lengths, hmm.word_loop())
    times = {name: timed(run, device, 0.5).seconds for name, run in work.items()}
    rows = [
        [name, f"{1e3 * t / seconds:.2f}", f"{t / sum(times.values()):.0%}"]
        for name, t in times.items()
    ]
    square = torch.randn(2048, 2048, device=device)
    peak = 2048**3 / timed(partial(torch.mm, square, square), device).seconds
    operations = (
        int(out.lengths.sum())
        * hmm.n_states
        * 9
        * 23
        * (_BOUNDED_OPERATIONS + _UNBOUNDED_OPERATIONS)
    )
    rate = operations / times["likelihoods"]
    return markdown_table(["stage", "ms for a second of audio", "share"], rows) + (
        f"\nThe likelihood does {rate / 1e9:.0f} G operations a second, {rate / peak:.0%} of "
        f"the {peak / 1e9:.0f} G multiply-adds that a large matrix product reaches.\n"
    )


def _multiply_adds(work: Callable[[], Any]) -> float:
    """Of the matrix products in the tensor definitions."""
    in_place = {torch.ops.aten.addmm_: lambda _, a, b, **__: 2 * a[0] * a[1] * b[1]}
    with definitions_only(), FlopCounterMode(display=False, custom_mapping=in_place) as counter:
        work()
    return counter.get_total_flops() / 2


def shares(batch: Tensor) -> str:
    """How near each job comes to the rate of one large matrix product, taken in turns with it."""
    device, audio, rows = batch.device, resample(batch, RATE, 2 * RATE).flatten(), []
    english, square = pa.Recognizer.english().to(device), torch.randn(1024, 1024, device=device)
    network = english.hmm.mixtures[english.hmm.neural_stream]
    jobs = {
        "tracker": pa.pitch_tracker(sample_rate=2 * RATE).to(device),
        "detector": pa.SpeechDetector(2 * RATE).to(device),
        "enhancer": pa.Enhancer(2 * RATE).to(device),
        "English, to the network's scores": lambda waveform: network(
            english.frontend(waveform).features[..., -network.body.embed.in_features :]
        ),
    }
    for (name, job), (items, seconds) in product(jobs.items(), [(1, 10), (32, 4)]):
        work = partial(job, audio[: items * seconds * 2 * RATE].view(items, -1))
        ours, limit = in_turns([work, partial(torch.mm, square, square)], device, 0.3)
        rate, peak = _multiply_adds(work) / ours.seconds, len(square) ** 3 / limit.seconds
        speeds = f"{items * seconds / ours.seconds:.0f}", f"{rate / 1e9:.0f}", f"{peak / 1e9:.0f}"
        rows.append([name, f"{items} x {seconds} s", *speeds, f"{rate / peak:.0%}"])
    header = ["job", "clips", "x real time", "G multiply-adds a second", "the limit", "share"]
    return markdown_table(header, rows)


def growth(batch: Tensor) -> str:
    audio, rows = batch.flatten(), []
    for items, seconds, mixtures in (
        (1, 4, 9),
        (8, 4, 9),
        (32, 4, 9),
        (8, 1, 9),
        (8, 16, 9),
        (8, 4, 3),
        (8, 4, 27),
    ):
        recognizer = pa.Recognizer(pa.frontend("md-tunnel"), aurora_size_model(mixtures)).to(
            batch.device
        )
        part = audio[: items * seconds * RATE].view(items, -1)
        timing = timed(partial(recognizer.transcribe, part), batch.device, 0.5)
        rows.append(
            [
                str(items),
                str(seconds),
                str(mixtures),
                f"{items * seconds / timing.seconds:.0f}",
                f"{timing.megabytes:.0f}",
            ]
        )
    return markdown_table(["batch", "seconds", "mixtures", "x real time", "peak MB"], rows)


def front_ends(batch: Tensor) -> str:
    batch = batch[:8]
    track = pa.pitch_tracker(sample_rate=RATE).to(batch.device)(batch)
    times = {
        name: timed(
            partial(pa.frontend(name, RATE).to(batch.device), batch, None, track), batch.device, 0.4
        ).seconds
        for name in pa.list_frontends()
    }
    rows = [
        [name, f"{batch.numel() / RATE / t:.0f}", f"{t / times['mfcc']:.1f}"]
        for name, t in times.items()
    ]
    return markdown_table(["front end, F0 given", "x real time", "time over mfcc's"], rows)


def launches(_batch: Tensor) -> str:
    builders = {name: partial(pa.frontend, name) for name in ("md-tunnel", "fbank-pitch")}
    builders |= {"enhancer": pa.Enhancer, "digits, to the best path": pa.Recognizer.load}
    rows = []
    for name, build in builders.items():
        counts = [count_launches(build(), ragged) for ragged in (False, True)]
        with definitions_only():
            counts.append(count_launches(build()))
        rows.append(
            [name, *(cell for c in counts for cell in (str(c.calls), f"{c.megabytes:.1f}"))]
        )
    columns = "calls", "MB a second", "with lengths", "MB", "without kernels", "MB"
    return markdown_table(["on simulated CUDA", *columns], rows)


def start_up(_batch: Tensor) -> str:
    commands = {
        'python -c "import torch"': ["-c", "import torch"],
        "pitchasr --help": ["-m", "torch_pitchasr", "--help"],
        "pitchasr recognize, one short file": [
            "-m",
            "torch_pitchasr",
            "recognize",
            min(CLIPS.glob("synthetic_*.flac")),
        ],
    }
    run = partial(subprocess.run, check=True, capture_output=True)
    rows = [
        [name, f"{timed(partial(run, [sys.executable, *c]), budget=6).seconds:.2f}"]
        for name, c in commands.items()
    ]
    return markdown_table(["from its second run on", "seconds"], rows)


PROFILES = stages, shares, growth, front_ends, launches, start_up
