"""`ctc_align` beside torchaudio on one thread, and the memory that aligning an hour takes."""

import argparse
import json
from itertools import accumulate

import soundfile
import torch
from torchaudio.functional import forced_align

import torch_pitchasr as pa
from benchmarks import material
from benchmarks.measure import command, in_turns
from recipes.held_out import RATE
from recipes.peers.recognizers import WAV2VEC2

_ITEMS, _TOKENS, _HOUR = 64, 32, 3600 * RATE


def batch_speed() -> str:
    """Sentences of 2 to 15 s, with a letter in every third frame."""
    torch.manual_seed(0)
    frames = torch.randint(100, 750, (_ITEMS,))
    scores = torch.randn(_ITEMS, 750, _TOKENS).log_softmax(-1)
    targets, letters = torch.randint(1, _TOKENS, (_ITEMS, 250)), frames // 3
    items = [
        (s[None, :n], t[None, :m])
        for s, t, n, m in zip(scores, targets, frames, letters, strict=True)
    ]
    ours, theirs = in_turns(
        [
            lambda: pa.functional.ctc_align(scores, targets, frames, letters)[0],
            lambda: [forced_align(*item)[0][0] for item in items],
        ]
    )
    pairs = zip(ours.result, theirs.result, strict=True)
    same = sum(own[: len(path)].tolist() == path.tolist() for own, path in pairs)
    return (
        f"A batch of {_ITEMS} takes {1000 * ours.seconds:.1f} ms, and torchaudio "
        f"{1000 * theirs.seconds:.1f} ms. {same} paths are the same."
    )


def an_hour(options: argparse.Namespace) -> str:
    sentences = material.sentences(options)
    ends = accumulate(len(clip.waveform) for clip in sentences)
    clips = [clip for clip, end in zip(sentences, ends, strict=True) if end <= _HOUR]
    audio, text, out = (options.out / f"hour.{suffix}" for suffix in ("flac", "txt", "json"))
    soundfile.write(audio, torch.cat([clip.waveform for clip in clips]).numpy(), RATE)
    text.write_text("\n".join(" ".join(clip.words) for clip in clips))
    seconds, megabytes = command("align", audio, "--text", text, "--model", WAV2VEC2, "--out", out)
    typed = len(text.read_text().split())
    placed = typed - json.loads(out.read_text())["unspoken"]
    return f"An hour takes {seconds:.0f} s and {megabytes:.0f} MB, for {placed} of {typed} words."


def report(options: argparse.Namespace) -> str:
    return f"{batch_speed()}\n{an_hour(options)}\n"
