import itertools
import subprocess
import sys
import threading
import time
import zlib
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from benchmarks.interpreter_lock import sampled
from recipes.aurora2.__main__ import run
from recipes.digits import an4, digit_strings
from recipes.english import sequences
from recipes.noisy_digits.scoring import rotating
from tests.signals import tone_words
from torch_pitchasr.evaluation.protocol import mixtures
from torch_pitchasr.evaluation.results import Condition, Results
from torch_pitchasr.hmm.topology import SILENCE_STATES


def test_aurora2_on_a_miniature_tree(tmp_path):
    folders = {
        "TRAIN/CLEAN": (24, 0),
        "testa/clean1": (4, 0),
        "testa/N1_SNR20": (4, 0.003),
        "testa/N2_SNR-5": (4, 0.5),
    }
    folders |= {f"test{s}/{name}": (3, 0) for s in "bc" for name in ("clean1", "N1_SNR10")}
    for seed, (folder, (count, noise)) in enumerate(folders.items()):
        (tmp_path / folder).mkdir(parents=True)
        for index, clip in enumerate(tone_words(count, seed=seed)):
            digits = "".join({"up": "Z", "down": "7"}[word] for word in clip.words)
            name = f"F{chr(65 + index)}X_{digits}A.08"
            samples = (clip.waveform + noise * torch.randn_like(clip.waveform)).clamp(-1, 1)
            (samples.numpy() * 32767).astype(">i2").tofile(tmp_path / folder / name)
    table = run(tmp_path, "mfcc", tmp_path / "out").splitlines()
    assert [row.split(" | ")[:2] for row in table[2:]] == [
        [f"| {name}", "100.00"] for name in "ABC"
    ]
    results = Results.load(tmp_path / "out/mfcc-a.json")
    assert set(results.counts) == {Condition(), Condition("n1", 20), Condition("n2", -5)}
    assert results.counts[Condition()][:, 0].sum() == 7


def test_the_test_set_is_the_protocols(data):
    strings = digit_strings(an4(data / "an4", "test"))
    assert (len(strings), sum(len(clip.words) for clip in strings)) == (70, 405)


def test_a_share_of_the_mixtures_covers_every_snr_equally():
    noises = {str(i): torch.randn(999) for i in range(8)}
    kept = list(rotating(mixtures(tone_words(3), noises, [10, 5, 0], 8000), 4))
    assert np.unique([str(batch.condition.snr) for batch in kept], return_counts=True)[
        1
    ].tolist() == [2, 2, 2, 1]


def test_the_recipe_says_where_to_get_its_data(tmp_path):
    command = [sys.executable, "-m", "recipes.noisy_digits", "--data", tmp_path]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 1 and "github.com/cmusphinx/an4" in done.stderr


def test_the_sequence_loss_is_that_of_every_path_written_out(monkeypatch):
    monkeypatch.setattr(sequences, "_TOLERANCE", 1)
    a, b = SILENCE_STATES, SILENCE_STATES + 1
    labels = dict.fromkeys("xy", np.array([[0, 0, a, a, b, 0, -1, a]] * 2))
    steps = np.zeros((b + 1, b + 1))
    steps[:a, :a], steps[:a, a] = 3 / 5 / a, 2 / 5
    steps[a, a:], steps[b, :a], steps[b, b] = (3 / 5, 2 / 5), 2 / 3 / a, 1 / 3
    logits, states = torch.randn(1, 5, b + 1), [0, a, a, b, b]
    network = SimpleNamespace(body=lambda inputs: inputs, log_priors=torch.zeros(b + 1))
    likelihoods, anything, spoken = logits[0].softmax(-1).numpy() ** 0.3, 0, 0
    for path in itertools.product(range(b + 1), repeat=5):
        weight = likelihoods[range(5), path].prod() * steps[path[:-1], path[1:]].prod()
        is_near = (s * (s >= a) in states[max(0, t - 1) : t + 2] for t, s in enumerate(path))
        anything, spoken = anything + weight, spoken + weight * all(is_near)
    bigram = sequences.state_bigram(labels, b + 1)
    found = sequences.losses(network, bigram, (logits, torch.tensor([states])))["mmi"]
    assert found.item() == pytest.approx(np.log(anything / spoken) / 5, abs=1e-4)


@pytest.mark.skipif(sys.platform != "linux", reason="it asks Linux for each thread's clock")
def test_the_sampler_tells_python_from_kernels_that_let_go_of_its_lock():
    def for_half_a_second(step):
        until = time.thread_time() + 0.5
        while time.thread_time() < until:
            step()

    def work():
        other = threading.Thread(target=for_half_a_second, args=[lambda: sum(range(1000))])
        other.start()
        for_half_a_second(partial(zlib.crc32, bytes(1 << 24)))
        other.join()

    locked, caller, others = sampled(work)
    assert 0.4 < locked < 0.6 and 0.4 < caller < 0.6 and sum(others) < 0.1
