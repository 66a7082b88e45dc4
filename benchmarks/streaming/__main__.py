"""The streamed enhancer and tracker on one thread: their speed, their ONNX step, their memory."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torch_pitchasr as pa
from benchmarks.checkouts import in_checkouts
from benchmarks.measure import in_turns, keep_to_cores, machine, timed
from benchmarks.streaming import worker
from benchmarks.streaming.worker import MODULES, RATE
from benchmarks.workload import speech_batch
from recipes.peers import enhancers
from recipes.peers.sessions import onnx_session
from torch_pitchasr.evaluation import markdown_table

_SECONDS, _ROUNDS, _CHUNK_MILLISECONDS = 10, 7, (10, 20, 100)


def speed(waveform: Tensor, options: argparse.Namespace, folder: Path) -> str:
    torch.save(waveform, recording := folder / "recording.pt")
    rows = []
    with in_checkouts(options.earlier, worker.__file__, recording) as ask:
        for name in MODULES:
            ask(f"{name} 1000")  # The kernels compile.
            for size in _CHUNK_MILLISECONDS:
                rounds = [ask(f"{name} {size}") for _ in range(_ROUNDS)]
                seconds = np.array(rounds)[..., 0]
                speeds, ratios = _SECONDS / seconds, seconds[:, 1:] / seconds[:, :1]
                figures = (f"{each:.1f}" for each in np.median(np.hstack([speeds, ratios]), 0))
                rows.append([name, str(size), *figures, f"{rounds[0][0][1]:.0e}"])
    others = ["earlier", "ratio"] if options.earlier else []
    return markdown_table(["module", "chunk, ms", "ours", *others, "from the whole"], rows)


def onnx(waveform: Tensor, options: argparse.Namespace, folder: Path) -> str:
    pa.export_onnx(enhancer := pa.Enhancer(RATE, causal=True), folder / "step.onnx", step_hops=2)
    session, samples = onnx_session(folder / "step.onnx"), waveform.numpy()
    initial = {f"state.{name}": value.numpy() for name, value in enhancer.initial_state(1).items()}

    def ours() -> None:
        state = initial
        for chunk in np.split(samples, 50 * _SECONDS, 1):
            _, *following = session.run(None, {"waveform": chunk, **state})
            state = dict(zip(state, following, strict=True))

    timings = in_turns([ours, lambda: enhancers.gtcrn(options.peers / "gtcrn.onnx", samples[0])])
    rows = [
        [
            name,
            str(hop),
            f"{timing.seconds * hop / _SECONDS:.2f}",
            f"{_SECONDS / timing.seconds:.1f}",
        ]
        for name, hop, timing in zip(("ours", "GTCRN"), (20, 16), timings, strict=True)
    ]
    return markdown_table(["in onnxruntime", "step, ms", "ms for a step", "x real time"], rows)


def memory(waveform: Tensor, _options: argparse.Namespace, _folder: Path) -> str:
    def feed(stream: pa.Stream, seconds: int) -> None:
        state = None
        for chunk in waveform.split(RATE // 10, 1) * (seconds // _SECONDS):
            _, state = stream(chunk, state)

    rows = []
    for name, build in MODULES.items():
        feed(stream := pa.Stream(build(sample_rate=RATE, causal=True)), 60)
        peaks = [
            timed(lambda s=stream, n=seconds: feed(s, n), budget=1e-9, warm_up=False).megabytes
            for seconds in (60, 3600)
        ]
        rows.append([name, *(f"{peak:.1f}" for peak in peaks)])
    return markdown_table(["in chunks of 100 ms", "peak MB, a minute", "an hour"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (speed, onnx, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="holds an4")
    parser.add_argument("--peers", type=Path, default=Path("data/peers"), help="holds gtcrn.onnx")
    parser.add_argument("--earlier", type=Path, help="a checkout of a release to take turns with")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    keep_to_cores(1)
    waveform = speech_batch(options.data / "an4", 1, _SECONDS, RATE)
    print(f"{machine(torch.device('cpu'))}. Speeds are times real time.")
    with tempfile.TemporaryDirectory() as folder:
        for name in options.only:
            print(f"\n{parts[name](waveform, options, Path(folder))}", flush=True)


if __name__ == "__main__":
    main()
