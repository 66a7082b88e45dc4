"""The jobs that test_corpus.py runs alone and under torchrun."""

import json
import sys
from pathlib import Path
from unittest import mock

import torch_pitchasr as pa
from torch_pitchasr.data.shards import rank
from torch_pitchasr.training import examples, tuning


def jobs(folder, name):
    corpus, digits = folder / "in/corpus.csv", folder / "digits/corpus.csv"
    running = pa.Running(device="cpu")
    pa.extract(corpus, pa.frontend("mfcc"), folder / name, format="kaldi", running=running)
    words = list(pa.Recognition(digits, pa.Recognizer.load(), running=running))
    # Small batches, and an odd number of them, so that the shares are uneven.
    with (
        mock.patch.object(examples, "BATCH_SECONDS", 2),
        mock.patch.object(tuning, "_BATCH_SECONDS", 1),
    ):
        trained = pa.train(pa.load_clips(corpus, 8000), pa.frontend("fbank"), states=5, mixtures=2)
        noisy = [
            c._replace(waveform=pa.mix(c.waveform, c.waveform.flip(0), 5, 8000))
            for c in pa.load_clips(digits, 8000)
        ]
        tuned = pa.tune(pa.Recognizer.load().with_frontend("md-tunnel"), noisy, steps=2)
    tuned.save(folder / f"{name}.tuned{rank()}")
    if rank() == 0:
        trained.save(folder / f"{name}.model")
        (folder / f"{name}.json").write_text(json.dumps(words))


if __name__ == "__main__":
    jobs(Path(sys.argv[1]), sys.argv[2])
