"""The digit model on noisy digits: whole, stream by stream, and through other channels."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

import torch_pitchasr as pa
from recipes.common import arguments, parse
from recipes.digits import an4, digit_strings
from recipes.noisy_digits.data import RATE
from recipes.noisy_digits.scoring import SNRS, accuracy_rows, rotating
from torch_pitchasr.data import augment
from torch_pitchasr.evaluation import markdown_table, mixtures, score

_ROOM_TONE = 3e-4 * torch.randn(2 * RATE, generator=torch.Generator().manual_seed(0))
CHANGES: dict[str, Callable[[Tensor], Tensor]] = {
    "as recorded": lambda x: x,
    "30 dB softer": lambda x: x * 10**-1.5,
    "10 dB louder": lambda x: x * 10**0.5,
    "telephone band": lambda x: augment.shape_spectrum(x, augment.band_pass(RATE)),
    "tilt -3 dB/octave": lambda x: augment.shape_spectrum(x, augment.tilt(RATE, -3)),
    "tilt +3 dB/octave": lambda x: augment.shape_spectrum(x, augment.tilt(RATE, 3)),
    "reverberation, RT60 0.3 s": lambda x: augment.reverberate(x, RATE, 0.3, 6),
    "2 s of digital silence around": lambda x: pad(x, (2 * RATE, 2 * RATE)),
    "2 s of other room tone around": lambda x: torch.cat([_ROOM_TONE, x, _ROOM_TONE]),
}


def in_other_channels(
    model: pa.Recognizer, strings: list[pa.Clip], noises: dict[str, Tensor]
) -> str:
    """Clean, and in a quarter of the mixtures at 10 dB."""
    changed = {n: [c._replace(waveform=f(c.waveform)) for c in strings] for n, f in CHANGES.items()}
    aligned = ((clip, model.align(clip.waveform, [clip.words])[0]) for clip in strings)
    changed["trimmed to the speech"] = [
        clip._replace(
            waveform=clip.waveform[round(RATE * words[0].start) : round(RATE * words[-1].end)]
        )
        for clip, words in aligned
    ]
    systems, rows = (model, model.with_frontend("md-tunnel")), []
    for name, clips in changed.items():
        batches = list(rotating(mixtures(clips, noises, [10], RATE), 4))
        found = [
            score((b.condition, b.clips, s.transcribe(b.waveform, b.lengths)) for b in batches)
            for s in systems
        ]
        rows.append(
            [name, *(f"{r.accuracy([snr]).value:.1f}" for r in found for snr in (None, 10))]
        )
    return markdown_table(["speech", "packaged, clean", "10 dB", "md-tunnel, clean", "10 dB"], rows)


def main() -> None:
    parser = arguments(__doc__, "digit_report", "an4", "noise/test")
    parser.add_argument("--model", help="a recogniser's file, in place of the packaged one")
    options = parse(parser)
    model, strings = pa.Recognizer.load(options.model), digit_strings(an4(options.an4, "test"))
    noises = pa.data.load_noises(options.noise_test)
    systems = {"packaged": model} | {
        n: model.with_frontend(n) for n in ("mfcc", "mfcc-imputed", "md-learned")
    }
    results = {name: pa.evaluate(system, strings, noises, SNRS) for name, system in systems.items()}
    print(accuracy_rows(results, "packaged"), flush=True)
    print(in_other_channels(model, strings, noises))


if __name__ == "__main__":
    main()
