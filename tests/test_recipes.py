import subprocess
import sys
from pathlib import Path

import numpy as np
import torch

from recipes.aurora2.__main__ import run
from recipes.digits import an4, digit_strings
from recipes.noisy_digits.scoring import rotating
from tests.signals import tone_words
from torch_pitchasr.evaluation.protocol import mixtures
from torch_pitchasr.evaluation.results import Condition, Results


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
