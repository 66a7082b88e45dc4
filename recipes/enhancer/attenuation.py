"""Choose the enhancer's default attenuation, by Moonshine's errors on dev sentences in dev noises.

Listeners gain by depth, so the deepest wins of those within ``TIE`` points of the fewest errors.
"""

import random
from functools import partial

import numpy as np

import torch_pitchasr as pa
from recipes.broad import corpora
from recipes.broad.pool import RATE
from recipes.common import arguments, cached, parse, stage
from recipes.held_out import in_noises
from recipes.peers.recognizers import moonshine
from torch_pitchasr.evaluation import Condition, markdown_table, score

DECIBELS, SNRS, SENTENCES, TIE = (0, 14, 17, 20, 26, 40), (20, 5, 0), 260, 0.2


def word_errors(clips: list[pa.Clip], attenuation: float) -> float:
    enhancer = pa.Enhancer(RATE, attenuation=attenuation)
    heard = [moonshine(enhancer(clip.waveform[None])[0].numpy()) for clip in clips]
    return 100 - score([(Condition(), clips, heard)]).accuracy().value


def main() -> None:
    options = parse(arguments(__doc__, "attenuation", *corpora.FOLDERS))
    speech, noise = corpora.speech(options, "dev"), corpora.noises(options, "dev")
    draw, read = random.Random(0), [r for r in speech.recordings if r.corpus == "librispeech"]
    clips = [speech.clip(recording) for recording in draw.sample(read, min(SENTENCES, len(read)))]
    # ESC-10 has the most files by far, and lasting sounds are what an enhancer mostly meets.
    sources = corpora.Voices(noise, {"moodist": 4, "esc10": 3, "babble": 2, "music": 1}, -100)
    noises = [noise.clip(sources.draw(draw)).waveform for _ in clips]
    errors = np.zeros((len(DECIBELS), len(SNRS)))
    for column, snr in enumerate(SNRS):
        noisy = in_noises(clips, noises, snr)
        for row, decibels in enumerate(DECIBELS):
            with stage(name := f"{decibels} dB at an SNR of {snr}"):
                measure = partial(word_errors, noisy, decibels)
                errors[row, column] = cached(options.out / f"{name}.pickle", measure)
    means = errors.mean(1)
    rows = [
        [str(decibels), *(f"{error:.2f}" for error in (*row, mean))]
        for decibels, row, mean in zip(DECIBELS, errors, means, strict=True)
    ]
    print(markdown_table(["attenuation, dB", *(f"{snr} dB" for snr in SNRS), "mean"], rows))
    print(f"Chosen: {np.array(DECIBELS)[means <= means.min() + TIE].max()} dB")


if __name__ == "__main__":
    main()
