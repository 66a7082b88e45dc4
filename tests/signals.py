"""Signals whose truth is known."""

import math

import soundfile
import torch

import torch_pitchasr as pa
from torch_pitchasr.cli.demo import CLIPS


def harmonics(f0, sample_rate, highest=3500):
    """A tone that follows ``f0``, given for each sample, with harmonics that fall as 1 / k."""
    phase = 2 * math.pi * f0.double().cumsum(0) / sample_rate
    tone = sum((k * phase).sin() / k * (k * f0 < highest) for k in range(1, 60))
    return 0.1 * tone.float()


def vowel(sample_rate=8000, seconds=0.8, f0=120.0, noise=0.003):
    """A gliding tone in the middle half of some faint noise."""
    time = torch.linspace(0, 1, round(seconds * sample_rate))
    envelope = ((0.25 - (time - 0.5).abs()) * 30).clamp(0, 1)
    return harmonics(f0 * (0.9 + 0.2 * time), sample_rate) * envelope + noise * torch.randn(
        len(time)
    )


def melody(sample_rate):
    """Six held notes."""
    return harmonics(
        torch.tensor([220, 277, 330, 247, 440, 370]).repeat_interleave(sample_rate // 2),
        sample_rate,
    )


def spoken(sample_rate=8000):
    """The packaged synthetic digit strings."""
    return [
        pa.Clip(
            path.stem,
            pa.load_audio(path, sample_rate)[0][0],
            tuple(path.stem.split("_")[2].split("-")),
            path.stem.split("_")[1],
        )
        for path in sorted(CLIPS.glob("synthetic_*.flac"))
    ]


def command():
    """At 16 kHz: "please turn on the kitchen lights", from 0.5 s on."""
    return pa.load_audio(CLIPS / "voice_command.flac", 16000)[0][0]


def scene(parts, pause=1.0):
    """The parts with pauses around them in faint noise, and when each starts."""
    padded = [torch.nn.functional.pad(part, (round(16000 * pause), 0)) for part in parts]
    starts = [sum(map(len, padded[:count])) / 16000 + pause for count in range(len(parts))]
    waveform = torch.cat([*padded, torch.zeros(round(16000 * pause))])
    noise = torch.randn(len(waveform), generator=torch.Generator().manual_seed(0))
    return waveform + 3e-4 * noise, starts


def tone_words(count, sample_rate=8000, seed=0):
    """A toy language of a rising and a falling whistle."""
    generator, clips = torch.Generator().manual_seed(seed), []
    for index in range(count):
        picks = torch.randint(2, (1 + index % 3,), generator=generator).tolist()
        parts = [torch.zeros(sample_rate // 6)]
        for pick in picks:
            samples = int(sample_rate * (0.2 + 0.1 * torch.rand((), generator=generator)))
            sweep = torch.linspace(*((400, 1200), (3000, 1800))[pick], samples)
            parts += [
                0.2 * (2 * math.pi * sweep.cumsum(0) / sample_rate).sin(),
                torch.zeros(sample_rate // 12),
            ]
        waveform = torch.cat(parts)
        waveform += 0.002 * torch.randn(len(waveform), generator=generator)
        clips.append(
            pa.Clip(f"u{index}", waveform, tuple(("up", "down")[p] for p in picks), f"s{index % 4}")
        )
    return clips


def write_corpus(folder, clips, sample_rate=8000):
    """The clips as WAV files, and the path of their CSV manifest."""
    folder.mkdir(parents=True, exist_ok=True)
    rows = ["path,text,speaker"]
    for clip in clips:
        soundfile.write(folder / f"{clip.id}.wav", clip.waveform.numpy(), sample_rate, "PCM_16")
        rows.append(f"{clip.id}.wav,{' '.join(clip.words)},{clip.speaker}")
    (folder / "corpus.csv").write_text("\n".join(rows) + "\n")
    return folder / "corpus.csv"


def read_inputs(inputs, **options):
    return pa.Reading(**options).utterances(inputs)
