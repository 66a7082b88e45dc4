"""PocketSphinx's bundled English model, unchanged, behind `enhance` and behind noisereduce.

The speech is AN4's digit strings at 16 kHz, decoded with a loop of digits as the grammar.
"""

import noisereduce
import torch
from pocketsphinx import Decoder
from torch import Tensor

import torch_pitchasr as pa
from recipes.common import arguments, parse
from torch_pitchasr.data.augment import shape_spectrum, tilt
from torch_pitchasr.data.corpora import DIGITS, an4, digit_strings, load_noises
from torch_pitchasr.evaluation.protocol import score
from torch_pitchasr.evaluation.quality import quality_scores, summarize
from torch_pitchasr.evaluation.results import Condition
from torch_pitchasr.evaluation.tables import markdown_table

RATE, SNRS = 16000, (10.0, 5.0, 0.0)


def wide_band_noises() -> list[Tensor]:
    """Synthetic noises to 8 kHz that no model was trained on: a humming fan, and surf."""
    time = torch.arange(20 * RATE) / RATE
    white = torch.randn(2, len(time), generator=torch.Generator().manual_seed(7))
    hum = sum(torch.sin(2 * torch.pi * hz * time) for hz in (50, 100, 150, 1870, 5300))
    fan = (
        shape_spectrum(white[0], tilt(RATE, -1.5) * (1.5 + torch.linspace(0, 40, 257).sin()))
        + 0.15 * hum
    )
    surf = shape_spectrum(white[1], tilt(RATE, -3)) * (
        1.2 + 0.6 * torch.sin(2 * torch.pi * 0.4 * time)
    )
    return [fan, surf]


class Sphinx:
    def __init__(self) -> None:
        # Rescoring the lattice of a noisy string takes many times as long as decoding it.
        self.decoder = Decoder(samprate=RATE, lm=None, bestpath=False, loglevel="FATAL")
        self.decoder.add_jsgf_string(
            "digits", f"#JSGF V1.0; grammar d; public <d> = ({' | '.join(DIGITS)})+;"
        )
        self.decoder.activate_search("digits")

    def __call__(self, waveform: Tensor) -> list[str]:
        self.decoder.reinit_feat()  # Or its noise tracker would carry over from the last utterance.
        self.decoder.start_utt()
        self.decoder.process_raw(
            (waveform.clamp(-1, 1) * 32767).short().numpy().tobytes(), full_utt=True
        )
        self.decoder.end_utt()
        return self.decoder.hyp().hypstr.split() if self.decoder.hyp() else []


def main() -> None:
    parser = arguments(__doc__, "enhancement", "an4", "noise/test")
    parser.add_argument("--part", default="test", choices=["dev", "test"], help="AN4's speakers")
    parser.add_argument(
        "--strength", type=float, nargs="+", default=[pa.Enhancer().denoiser.strength.item()]
    )
    parser.add_argument("--row", type=int, help="run only this system, counted from 0")
    options = parse(parser)
    clips, sphinx = digit_strings(an4(options.an4, options.part, RATE)), Sphinx()
    families = {
        "recorded": list(load_noises(options.noise_test, RATE).values()),
        "wide-band": wide_band_noises(),
    }
    trials = [(Condition(), clip, clip.waveform) for clip in clips] + [
        (
            Condition(family, snr),
            clip,
            pa.mix(clip.waveform, noises[(i + 3 * k) % len(noises)], snr, RATE, clip.id),
        )
        for family, noises in families.items()
        for k, snr in enumerate(SNRS)
        for i, clip in enumerate(clips)
    ]
    systems = {
        "unprocessed": lambda x: x,
        "noisereduce": lambda x: torch.tensor(noisereduce.reduce_noise(x[0].numpy(), RATE)),
        "noisereduce, stationary": lambda x: torch.tensor(
            noisereduce.reduce_noise(x[0].numpy(), RATE, stationary=True)
        ),
        **{f"enhance, strength {s:g}": pa.Enhancer(RATE, s) for s in options.strength},
    }
    rows = []
    chosen = list(systems.items())
    for name, system in chosen if options.row is None else [chosen[options.row]]:
        outputs = [
            (condition, clip, system(noisy[None]).flatten()) for condition, clip, noisy in trials
        ]
        results = score((condition, [clip], [sphinx(audio)]) for condition, clip, audio in outputs)
        errors = [results.accuracy([None]), *(results.accuracy([snr]) for snr in SNRS)]
        errors += [results.accuracy(SNRS, family) for family in [*families, None]]
        quality = summarize(
            quality_scores(clip.waveform, audio, RATE)
            for _, clip, audio in outputs[len(clips) :: 9]
        )
        rows.append(
            [
                name,
                *(f"{100 - e.value:.1f}" for e in errors),
                *(f"{quality[m].mean:.2f}" for m in ("pesq_wb", "stoi")),
            ]
        )
    header = [
        "word errors, %",
        "clean",
        *(f"{snr:g} dB" for snr in SNRS),
        *families,
        "all noise",
        "PESQ",
        "STOI",
    ]
    print(markdown_table(header, rows))


if __name__ == "__main__":
    main()
