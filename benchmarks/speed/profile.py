"""Where our own time goes, and how it grows."""

import subprocess
import sys
from functools import partial

import torch
from torch import Tensor
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_pitchasr as pa
from benchmarks.measure import timed
from benchmarks.workload import RATE, aurora_size_model
from torch_pitchasr.cli.demo import CLIPS
from torch_pitchasr.evaluation.tables import markdown_table

# Vector operations in the CPU kernel, where a multiply-add is one, as it is in the peak.
_BOUNDED_OPERATIONS, _UNBOUNDED_OPERATIONS = 40, 4


def stages(batch: Tensor) -> str:
    device, seconds = batch.device, batch.numel() / RATE
    front, hmm = pa.frontend("md-tunnel").to(device), aurora_size_model().to(device)
    signal, track, out = front.condition(batch, None), front.tracker(batch), front(batch)
    mel, tunnels = (
        front.channel_magnitudes(signal.waveform),
        front.bank(front.tunnel(signal.waveform, track.f0)),
    )
    scores = hmm(*out)
    work = {
        "filters and level": partial(front.condition, batch, None),
        "neural pitch": partial(front.tracker, batch),
        "STFT and mel": partial(front.channel_magnitudes, signal.waveform),
        "tunnels": lambda: front.bank(front.tunnel(signal.waveform, track.f0)),
        "VAD, noise and mask": lambda: front.mask(
            mel, front.noise(mel, out.lengths, signal.audible, track.voiced, tunnels).noise
        ),
        "likelihoods": partial(hmm, *out),
        "Viterbi": partial(hmm.decode, scores, out.lengths),
    }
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


def launches(batch: Tensor) -> str:
    """Counted on a simulated CUDA device, so it needs no GPU. Views are not launches."""
    counts, mode = [0, 0], FakeTensorMode()

    class Counter(TorchDispatchMode):
        def __torch_dispatch__(self, function, _types, arguments=(), keywords=None):  # noqa: ANN001, ANN204
            result = function(*arguments, **(keywords or {}))
            if not function.is_view and function.namespace != "prim":
                tensors = [t for t in tree_leaves([arguments, result]) if torch.is_tensor(t)]
                counts[0] += 1
                counts[1] += sum(t.numel() * t.element_size() for t in tensors)
            return result

    recognizer = pa.Recognizer(pa.frontend("md-tunnel"), aurora_size_model())
    graph = recognizer.hmm.word_loop()
    with mode:

        def fake(tensor: Tensor) -> Tensor:
            return torch.empty(tensor.shape, dtype=tensor.dtype, device="cuda")

        for module in recognizer.modules():
            for store in (module._buffers, module._parameters):
                store.update({name: fake(tensor) for name, tensor in store.items()})
        waveform, graph = fake(batch), graph._make(map(fake, graph))
        with Counter():
            recognizer.hmm.best_path(*recognizer(waveform), graph)
    return (
        f"On CUDA, waveform to best path is {counts[0]} operator calls for a batch of any size. "
        f"For {batch.numel() / RATE:.0f} s their operands add up to {counts[1] / 1e9:.1f} GB.\n"
    )


def start_up(_batch: Tensor) -> str:
    commands = {
        'python -c "import torch"': ["-c", "import torch"],
        "pitchasr --help": ["-m", "torch_pitchasr", "--help"],
        "pitchasr recognize, one short file": [
            "-m",
            "torch_pitchasr",
            "recognize",
            min(CLIPS.glob("*.flac")),
        ],
    }
    run = partial(subprocess.run, check=True, capture_output=True)
    rows = [
        [name, f"{timed(partial(run, [sys.executable, *c]), budget=6).seconds:.2f}"]
        for name, c in commands.items()
    ]
    return markdown_table(["from its second run on", "seconds"], rows)


PROFILES = stages, growth, front_ends, launches, start_up
