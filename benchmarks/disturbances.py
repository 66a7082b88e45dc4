"""What clicks, knocks, beeps, offsets, hum and zeros cost on the noisy-digits dev strings."""

import random
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

import torch_pitchasr as pa
from recipes.broad import events
from recipes.common import arguments, parse
from recipes.digits import an4, digit_strings
from torch_pitchasr.data import clip_batches, load_noises, pad_batch
from torch_pitchasr.evaluation import Condition, markdown_table, score

RATE, LEAD = 8000, 6000
PEAKS = (-40, -28, -17, -6)
"""Of the speech, in dBFS."""
Disturbance = Callable[[Tensor, random.Random], Tensor]


def before_the_speech(event: Callable[[int, random.Random], np.ndarray]) -> Disturbance:
    def disturb(waveform: Tensor, draw: random.Random) -> Tensor:
        sound = 0.9 * torch.from_numpy(event(RATE, draw))
        start = draw.randrange(LEAD - len(sound))
        return waveform + pad(sound, (start, len(waveform) - start - len(sound)))

    return disturb


def hummed(waveform: Tensor, draw: random.Random) -> Tensor:
    phase = 2 * torch.pi * draw.choice((50, 60)) * torch.arange(len(waveform)) / RATE
    return waveform + 0.03 * (phase + draw.uniform(0, 6)).sin()


DISTURBANCES: dict[str, Disturbance] = {
    "none": lambda waveform, _: waveform,
    **{event.__name__: before_the_speech(event) for event in events.EVENTS},
    "offset": lambda waveform, _: waveform + 0.1,
    "hum": hummed,
    "zeros": lambda waveform, draw: pad(waveform, (draw.randrange(4000, 16000), 16000)),
}


def with_lead(clip: pa.Clip) -> pa.Clip:
    """The clip after some of its own room tone, where an event can be heard alone."""
    pieces = clip.waveform.unfold(0, 750, 250)
    quiet = pieces[pieces.var(1).argmin()]
    lead = torch.cat([quiet, quiet.flip(0)]).repeat(LEAD // 1500)
    return clip._replace(waveform=torch.cat([lead, clip.waveform]))


def recordings(clips: list[pa.Clip], noises: list[Tensor], snr: float | None) -> list[pa.Clip]:
    """Each clip at each of the peaks. A clip's id is its place in the list."""
    made = []
    for clip in clips:
        for peak in PEAKS:
            speech = clip.waveform * 10 ** (peak / 20) / clip.waveform.abs().max()
            if snr is not None:
                speech = pa.mix(speech, noises[len(made) % len(noises)], snr, RATE, len(made))
            made.append(clip._replace(id=str(len(made)), waveform=speech))
    return made


def disturbed(clips: list[pa.Clip], disturb: Disturbance) -> list[pa.Clip]:
    return [c._replace(waveform=disturb(c.waveform, random.Random(c.id))) for c in clips]


def accuracy(recognizer: pa.Recognizer, clips: list[pa.Clip]) -> float:
    decoded = (
        (Condition(), batch, recognizer.transcribe(*pad_batch([c.waveform for c in batch])))
        for batch in clip_batches(clips, RATE, 60)
    )
    return score(decoded).accuracy().value


@torch.no_grad()
def enhanced_levels(enhancer: pa.Enhancer, clips: list[pa.Clip], name: str) -> Tensor:
    """For each clip, the decibels that the enhancer leaves from the first word on."""
    levels = []
    for clip, changed in zip(clips, disturbed(clips, DISTURBANCES[name]), strict=True):
        tail = 16000 if name == "zeros" else 0
        output = enhancer(changed.waveform[None])[0, : len(changed.waveform) - tail]
        power = torch.fft.rfft(output[LEAD - len(clip.waveform) :]).abs().square()
        levels.append(10 * power[len(power) // 40 :].sum().log10())  # From 100 Hz up.
    return torch.stack(levels)


def main() -> None:
    parser = arguments(__doc__, "disturbances", "an4", "noise/train")
    parser.add_argument("--model", help="a recogniser's file, in place of the packaged digits")
    parser.add_argument("--frontend", nargs="+", default=["md-hybrid", "md-tunnel", "mfcc"])
    options = parse(parser)
    strings = [with_lead(clip) for clip in digit_strings(an4(options.an4, "dev"))]
    noises = list(load_noises(options.noise_train).values())
    rows = []
    for snr in None, 10:
        clips, condition = recordings(strings, noises, snr), "clean" if snr is None else "10 dB"
        for name in options.frontend:
            recognizer = pa.Recognizer.load(options.model).with_frontend(name)
            plain, *others = (
                accuracy(recognizer, disturbed(clips, d)) for d in DISTURBANCES.values()
            )
            costs = (f"{plain - other:.1f}" for other in others)
            rows.append([f"{name}, {condition}", f"{plain:.1f}", *costs])
        enhancer = pa.Enhancer(RATE)
        before, *after = (enhanced_levels(enhancer, clips, name) for name in DISTURBANCES)
        moves = (f"{(levels - before).abs().max():.2f} dB" for levels in after)
        rows.append([f"enhancer, {condition}", "", *moves])
    print(markdown_table(["points lost", "accuracy", *list(DISTURBANCES)[1:]], rows))


if __name__ == "__main__":
    main()
