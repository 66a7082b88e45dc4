"""The engine's order of work, seen from a computation that only takes notes."""

import mmap
import platform
import threading
import time
from pathlib import Path

import pytest
import soundfile
import torch

import torch_pitchasr as pa
from torch_pitchasr.corpus.background import in_background
from torch_pitchasr.corpus.engine import Engine
from torch_pitchasr.corpus.extraction import framed_engine
from torch_pitchasr.corpus.reading import AudioReader
from torch_pitchasr.io.utterances import Utterance


class CountingReader(AudioReader):
    count = 0

    def blocks(self, utterance):
        self.count += 1
        return super().blocks(utterance)


@pytest.fixture
def utterances(tmp_path):
    soundfile.write(tmp_path / "a.wav", torch.randn(32000) / 9, 16000)
    return [Utterance(tmp_path / "a.wav", str(number)) for number in range(3000)]


def test_with_any_memory_the_first_result_waits_for_little_audio(utterances):
    reader, running = CountingReader(pa.Reading(), pa.nn.Framing(8000)), pa.Running(memory=40_000)
    groups = Engine(lambda _, lengths, __: lengths.tolist(), reader, running).run(utterances)
    first = next(groups)
    assert [lengths for _, lengths in first] == [[16000]] * len(first) and reader.count < 40
    groups.close()


def test_reading_goes_on_during_the_computation_but_not_far(utterances):
    reader, leads, done = CountingReader(pa.Reading(), pa.nn.Framing(16000)), [], []

    def compute(_waveform, _lengths, blocks):
        done.extend(blocks)
        leads.append(reader.count - len(done))
        return blocks

    groups = Engine(compute, reader, pa.Running(memory=5)).run(utterances[:600])
    assert [utterance for group in groups for utterance, _ in group] == utterances[:600]
    assert 0 < max(leads) < 100


def test_an_idle_computation_does_not_wait_for_a_full_window(utterances):
    class SlowReader(AudioReader):
        def blocks(self, utterance):
            time.sleep(0.05)
            return super().blocks(utterance)

    reader = SlowReader(pa.Reading(), pa.nn.Framing(16000))
    engine = Engine(lambda _, __, blocks: blocks, reader, pa.Running(workers=0))
    engine.window = 1000
    assert len(next(engine.run(utterances[:30]))) <= 6


def test_a_frugal_module_on_the_cpu_gets_huge_batches_only_when_memory_is_given():
    seconds = {}
    for memory in None, 100:
        running = pa.Running(device="cpu", memory=memory)
        engine = Engine(lambda *_: [], AudioReader(pa.Reading(), None), running)
        engine.bytes_per_second = 1e5
        seconds[memory] = engine.batch_seconds
    assert seconds == {None: min(1000, 40 * torch.get_num_threads()), 100: 1000}


def test_a_greedy_module_gets_smaller_batches(utterances):
    seconds = {}
    for name in "mfcc", "md-harmonic":
        running = pa.Running(device="cpu", memory=100)
        engine = framed_engine(pa.frontend(name), (), pa.Reading(), running)
        list(engine.run(utterances[:8]))
        seconds[name] = engine.batch_seconds
    assert seconds["mfcc"] > 5 * seconds["md-harmonic"] > 0


def test_writing_does_not_hold_the_caller_up_and_its_errors_come_back():
    released = threading.Event()
    with pytest.raises(ZeroDivisionError), in_background() as later:
        later(lambda: 1 / (not released.wait(60)))
        released.set()


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc can be asked")
def test_the_holes_that_a_computation_leaves_go_back_to_the_system(utterances):
    kept, pages = [], []

    def resident_pages():
        return int(Path("/proc/self/statm").read_text().split()[1])

    def compute(_waveform, lengths, _blocks):
        kept.extend([b"x" * 50_000 for _ in range(4000)][::10])
        pages.append(resident_pages())
        return lengths.tolist()

    reader = AudioReader(pa.Reading(), pa.nn.Framing(16000))
    list(Engine(compute, reader, pa.Running(device="cpu")).run(utterances[:1]))
    assert (pages[0] - resident_pages()) * mmap.PAGESIZE > 100e6
