"""Picovoice's coffee orders and its kitchen noise, or with --dev their twins."""

import argparse
import json
import random
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torch_pitchasr as pa
from benchmarks import material
from benchmarks.recognition.systems import Heard
from recipes.english.orders import Orders, dev_orders
from recipes.held_out import RATE
from torch_pitchasr.search.grammar import WordArc, spelling_out
from torch_pitchasr.search.jsgf import parse_jsgf

GRAMMAR = Path(__file__).with_name("coffee.jsgf").read_text()
LACKING = ("latte", "twelve", "triple", "soy")
USUAL_SNR = 15
_DEV_ORDERS, _DEV_NOISES, _BLOCK = 240, 24, 2048


def orders(options: argparse.Namespace) -> Orders:
    if options.dev:
        return dev_orders(
            options, pa.Recognizer.english().hmm.lexicon, _DEV_ORDERS // options.every
        )
    labels = json.loads((options.coffee / "label.json").read_text())
    paths = sorted((options.coffee / "clean").glob("*.wav"))[:: options.every]
    clips = [pa.Clip(path.name, pa.load_audio(path, RATE)[0][0]) for path in paths]
    wanted = [{tag: said.strip() for tag, said in labels[c.id]["slots"].items()} for c in clips]
    lesser = re.sub(rf"\| ({'|'.join(LACKING)})\b", "", GRAMMAR)
    is_lacking = [not set(LACKING).isdisjoint(" ".join(own.values()).split()) for own in wanted]
    return Orders(clips, wanted, GRAMMAR, lesser, is_lacking)


def kitchen(options: argparse.Namespace) -> Tensor:
    if options.dev:
        return torch.cat(material.noises(options)[:_DEV_NOISES])
    return pa.load_audio(options.coffee / "kitchen.wav", RATE)[0][0]


def above(speech: Tensor, noise: Tensor, snr: float, block: int = _BLOCK) -> Tensor:
    """The speech, with its loudest block so many decibels above the noise's loudest."""
    loudest, loudest_noise = (x.unfold(0, block, block).norm(dim=1).max() for x in (speech, noise))
    return speech * loudest_noise / loudest * 10 ** (snr / 20)


def in_kitchen(clip: pa.Clip, noises: Tensor, snr: float, block: int = _BLOCK) -> pa.Clip:
    speech = clip.waveform
    start = random.Random(f"{clip.id} {snr}").randrange(len(noises) - len(speech))
    noise = noises[start : start + len(speech)]
    mixture = above(speech, noise, snr, block) + noise
    return clip._replace(waveform=mixture / (2 * mixture.abs().max()))


def slots(arcs: Sequence[WordArc], words: Iterable[str]) -> dict[str, str] | None:
    """The words under each tag, if the grammar allows them."""
    said, filled, state = spelling_out(arcs, list(words)), defaultdict(list), 0
    while arc := next((arc for arc in said if arc.source == state), None):
        for tag in arc.tags:
            filled[tag].append(arc.word)
        state = arc.target
    return {tag: " ".join(said) for tag, said in filled.items()} or None


def are_right(task: Orders, heard: Heard) -> np.ndarray:
    """For each order, whether every slot is."""
    arcs = parse_jsgf(task.grammar)
    filled = (slots(arcs, (word.word for word in words)) for words in heard)
    return np.array([found == wanted for found, wanted in zip(filled, task.slots, strict=True)])
