"""What each corpus job asks of the host, while it waits for the device.

A wait stands for the networks and the likelihoods, and gives what they gave before for the same
audio. Viterbi runs as a kernel, which is a wait too. Batches, threads and processes are as many as
a GPU gets. No other core can share the time under Python's lock, nor that of the busiest thread.
"""

import argparse
import resource
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import soundfile
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils._pytree import tree_map

import torch_pitchasr as pa
from benchmarks.interpreter_lock import sampled
from benchmarks.measure import machine
from benchmarks.recognition.orders import GRAMMAR
from benchmarks.workload import speech_batch
from recipes.common import arguments, parse
from recipes.held_out import RATE
from torch_pitchasr.corpus import extraction
from torch_pitchasr.corpus.alignment import align_corpus
from torch_pitchasr.corpus.engine import Engine
from torch_pitchasr.dsp.padding import full_lengths
from torch_pitchasr.evaluation import markdown_table
from torch_pitchasr.io.utterances import Utterance
from torch_pitchasr.scoring import Scorer

RUNNING = pa.Running(device="cpu", workers=8, processes=8)
_DEVICE_SPEED, _BATCH_SECONDS = 10_000, 1200
_RECORDINGS = 40
"""Different ones, which a corpus repeats."""


class Task(NamedTuple):
    run: Callable[[list[Utterance], Path], Any]
    clips: Sequence[pa.Clip]


def waiting(function: Callable[..., Any]) -> Callable[..., Any]:
    """In place of a method that takes a waveform and its lengths. It computes each item once."""
    known: dict[tuple[int, float], Any] = {}

    def stacked(*parts: Tensor) -> Tensor:
        if len(parts[0]) > 1:  # The times of the frames, which all items share.
            return max(parts, key=len)
        return (
            torch.cat(parts) if parts[0].dim() == 1 else pad_sequence([p[0] for p in parts], True)
        )

    def wait(owner: Any, waveform: Tensor, lengths: Tensor | None = None, *others: Any) -> Any:
        lengths = full_lengths(waveform, lengths)
        middles = waveform.gather(1, lengths[:, None] // 2)[:, 0].tolist()
        keys = list(zip(lengths.tolist(), middles, strict=True))
        for item, key in enumerate(keys):
            if key not in known:
                own = waveform[item, None, : key[0]], lengths[item, None]
                known[key] = function(owner, *own, *others)
        time.sleep(int(lengths.sum()) / RATE / _DEVICE_SPEED)
        return tree_map(stacked, *map(known.get, keys))

    return wait


def with_a_wait_for_the_device() -> ExitStack:
    stack = ExitStack()
    for owner, name in (Scorer, "frames"), (pa.Enhancer, "forward"), (pa.SpeechDetector, "forward"):
        stack.enter_context(patch.object(owner, name, waiting(getattr(owner, name))))
    tensors = extraction._tensors
    features = waiting(lambda module, *batch: tensors(module, (), *batch))
    stack.enter_context(patch.object(extraction, "_tensors", lambda m, _, *b: features(m, *b)))
    stack.enter_context(patch.object(Engine, "batch_seconds", _BATCH_SECONDS))
    return stack


def recognizing(recognizer: pa.Recognizer) -> Callable[..., int]:
    return lambda inputs, _out: sum(1 for _ in pa.Recognition(inputs, recognizer, running=RUNNING))


def tasks(options: argparse.Namespace) -> dict[str, Task]:
    front, english = pa.frontend("fbank-denoised", RATE), pa.Recognizer.english()
    english.decoder.beam = None  # A GPU searches graphs of this size exactly.
    every = pa.load_clips(options.LibriSpeech / "dev-clean", RATE, on_demand=True)
    sentences = [every[number] for number in range(0, len(every), len(every) // _RECORDINGS)]
    digits = [pa.Clip("", own) for own in speech_batch(options.an4, _RECORDINGS, 8, RATE)]
    paths = sorted((options.coffee / "clean").glob("*.wav"))[:_RECORDINGS]
    orders = [pa.Clip("", pa.load_audio(path, RATE)[0][0]) for path in paths]

    def align(inputs: list[Utterance], out: Path) -> None:
        align_corpus(inputs, english, out, "textgrid", pa.Reading(), RUNNING)

    return {
        "extract": Task(
            lambda inputs, out: pa.extract(inputs, front, out, running=RUNNING), sentences
        ),
        "enhance": Task(partial(pa.enhance, running=RUNNING), sentences),
        "recognize digits": Task(recognizing(pa.Recognizer.load()), digits),
        "recognize orders": Task(recognizing(english.with_grammar(grammar=GRAMMAR)), orders),
        "align": Task(align, sentences),
    }


def as_flac(clips: Sequence[pa.Clip], hours: float, folder: Path) -> tuple[list[Utterance], float]:
    """Whole rounds of the clips, and how many hours those are."""
    once, utterances = sum(len(clip.waveform) for clip in clips) / RATE / 3600, []
    rounds = max(1, round(hours / once))
    for number, clip in enumerate(clips):
        soundfile.write(folder / f"{number}.flac", clip.waveform, RATE)
    for turn in range(rounds):
        for number, clip in enumerate(clips):
            (path := folder / f"{turn}-{number}.flac").hardlink_to(folder / f"{number}.flac")
            utterances.append(Utterance(path, words=clip.words or None))
    return utterances, rounds * once


def _children() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def measured(task: Task, hours: float) -> list[float]:
    """For an hour of audio: files, and seconds under the lock, in the busiest thread and in all."""
    with tempfile.TemporaryDirectory() as name, with_a_wait_for_the_device():
        inputs, hours = as_flac(task.clips, hours, Path(name))
        task.run(inputs[: len(task.clips)], Path(name, "first"))
        before = _children()
        locked, _, others = sampled(partial(task.run, inputs, Path(name, "all")))
    total = locked + sum(others) + _children() - before
    return [value / hours for value in (len(inputs), locked, max(others), total)]


def main() -> None:
    parser = arguments(__doc__, "host", "an4", "LibriSpeech", "coffee")
    parser.add_argument("--hours", type=float, default=10.0, help="of FLAC, for each job")
    parser.add_argument("--only", nargs="+", default=[""], help="the jobs whose names start so")
    options, rows = parse(parser), []
    torch.set_num_threads(1)
    for name, task in tasks(options).items():
        if name.startswith(tuple(options.only)):
            files, *seconds = measured(task, options.hours)
            rows.append([name, f"{files:.0f}", *(f"{each:.2f}" for each in seconds)])
    header = ["for an hour", "files", "under the lock, s", "busiest thread, s", "all the host's, s"]
    print(machine(torch.device("cpu")), markdown_table(header, rows), sep="\n\n")


if __name__ == "__main__":
    main()
