"""Train the packaged English model: phones, the two streams, their decoding and its verifier.

With --start-from, that model aligns the data anew, and its network goes on learning behind the
packaged tracker and mask.
"""

import argparse
import copy
import random
from collections.abc import Callable
from typing import Any

import torch

import torch_pitchasr as pa
from recipes.broad.corpora import FOLDERS
from recipes.broad.pool import RATE
from recipes.broad.training import halve, training_arguments
from recipes.common import parse, stage
from recipes.english import decoding
from recipes.english.network import SHAPE, take_over, train_stream
from recipes.english.phones import PoolClips, first_aligner, training_clips
from recipes.english.sequences import train_on_sequences
from recipes.english.speakers import Speakers
from recipes.english.tasks import Tasks
from recipes.english.thresholds import quieten_spotting
from recipes.english.verification import add_verifier
from torch_pitchasr.hmm.model import Stream


class ThroughMicrophones(PoolClips):
    """Log-mels keep a microphone's colour, so their mixtures must have met many."""

    def __getitem__(self, index: Any) -> Any:
        clip = super().__getitem__(index)
        gains = pa.data.random_channel(RATE, random.Random(clip.id), 0.6, telephone=False)
        return clip._replace(waveform=pa.data.shape_spectrum(clip.waveform, gains))


def missing_data_model(options: argparse.Namespace) -> pa.Recognizer:
    """It hears no added noise: the mask tells it of that."""
    if not (path := options.out / "missing-data.safetensors").exists():
        with stage("the missing-data stream"):
            guide = first_aligner(options)
            clips = training_clips(options, guide.hmm.lexicon)
            pa.train(
                ThroughMicrophones(clips.pool, clips.recordings),
                pa.frontend("fbank", RATE, f_max=4000.0),
                guide=guide,
                mixtures=6,
                checkpoint_dir=options.out / "missing-data",
            ).save(path)
    return pa.Recognizer.load(path)


def front_end() -> pa.nn.Frontend:
    front = pa.frontend("md-learned", RATE)
    front.features = [*front.features, pa.nn.NetworkInputs(front.spectrum)]
    return front


def with_network(masked: pa.Recognizer) -> pa.Recognizer:
    """Its mixtures beside a network of today's shape, which starts from any that it has."""
    front = front_end()
    first, inputs = masked.hmm.streams[0], front.streams[1].size
    torch.manual_seed(0)
    hmm = masked.hmm.rebuilt(streams=[first, Stream(inputs, 0, 1.0, SHAPE)], acoustic_scale=0.5)
    hmm.mixtures[0] = masked.hmm.mixtures[0]
    if len(masked.hmm.streams) > 1:
        take_over(hmm.mixtures[1], masked.hmm.mixtures[1])
    return pa.Recognizer(front, hmm)


def speakers(options: argparse.Namespace, aligner: pa.Recognizer) -> list[Speakers]:
    return [Speakers(options, part, aligner) for part in ("train", "dev")]


def watching(model: pa.Recognizer, tasks: Tasks) -> Callable[[], dict[str, float]]:
    """What tells the model's errors on dev, with its network as it then is."""
    watched = {
        "commands": tasks.commands(300),
        "sentences": tasks.sentences(100),
        "far sentences": tasks.far_sentences(150),
    }
    heard = {name: decoding.HeardTask(model, task) for name, task in watched.items()}
    decoding.weigh(model, 0, 1)
    return lambda: {f"{name} errors": task.errors()[0] for name, task in heard.items()}


def on_frames(options: argparse.Namespace) -> pa.Recognizer:
    """A model whose network has learned each frame's state."""
    if not (path := options.out / "frames.safetensors").exists():
        if options.start_from:
            aligner = pa.Recognizer.load(options.start_from)
            model = with_network(aligner)
            decoding.weigh(aligner, 0, 1)
        else:
            aligner, model = first_aligner(options), with_network(missing_data_model(options))
        scores, network = watching(model, Tasks(options, aligner)), model.hmm.mixtures[1]
        train_stream(options, model.frontend, network, *speakers(options, aligner), scores)
        decoding.weigh(model, 0, 1)
        model.save(path)
    return pa.Recognizer.load(path)


def choose_decoding(model: pa.Recognizer, tasks: Tasks) -> None:
    commands, sentences, far, optional, spelling = (
        decoding.HeardTask(model, task)
        for task in (
            *(tasks.commands(600), tasks.sentences(160), tasks.far_sentences(160)),
            *(tasks.optional_words(120), tasks.spelling()),
        )
    )
    decoding.choose_weights(model, [commands, sentences, far, optional], spelling)
    decoding.calibrate(model, [commands, sentences, spelling])


def main() -> None:
    folders = *FOLDERS, "common_voice", "rooms"
    options = parse(training_arguments(__doc__, "english", folders, 14_000, 1.5e-3))
    aligner = on_frames(options)
    model = copy.deepcopy(aligner)
    # From here on the labels are that model's own, and are kept apart from the first ones.
    options.out /= "realigned"
    train, dev = speakers(options, aligner)
    scores = watching(model, Tasks(options, aligner))
    train_on_sequences(options, model.frontend, model.hmm.mixtures[1], train, dev, scores)
    halve(model.hmm.mixtures)
    with stage("decoding settings"):
        choose_decoding(model, tasks := Tasks(options, aligner))
    add_verifier(options, model, train, dev)
    quieten_spotting(model, [clip.words[0] for clip in tasks.long_words(150)], tasks.talk())
    model.save(options.out.parent / "english.safetensors")


if __name__ == "__main__":
    main()
