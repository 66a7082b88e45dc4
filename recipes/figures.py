"""The pictures in the docs, from a packaged synthetic clip in pink noise."""

import torch
from matplotlib.figure import Figure

import torch_pitchasr as pa
from torch_pitchasr.cli.demo import CLIPS
from torch_pitchasr.data.augment import shape_spectrum, tilt
from torch_pitchasr.evaluation.plots import save_figure

SPECTRA = ("fbank", "ddr", "averaging", "sifting", "subtraction", "nlss", "fbank-imputed")
MASKS = ("md-edges", "md-vad", "md-tunnel", "md-harmonic", "md-learned")


def main() -> None:
    torch.manual_seed(0)
    speech, rate = pa.load_audio(min(CLIPS.glob("synthetic_*.flac")))
    noisy = pa.mix(speech, shape_spectrum(torch.randn(40000), tilt(rate, -3)), 3, rate)
    plain = pa.frontend("fbank")
    panels = {"clean speech": (plain.analyze(speech).log_spectrum, "magma")}
    panels |= {name: (pa.frontend(name).analyze(noisy).log_spectrum, "magma") for name in SPECTRA}
    panels |= {f"{name} mask": (pa.frontend(name)(noisy).mask, "gray") for name in MASKS}
    panels["oracle mask"] = plain.oracle_mask(speech, noisy - speech), "gray"
    figure = Figure((10, 8), layout="constrained")
    for axis, (name, (values, colours)) in zip(
        figure.subplots(7, 2).flat, panels.items(), strict=True
    ):
        low = 0 if colours == "gray" else values.max().item() - 5
        axis.imshow(values[0].T, colours, aspect="auto", origin="lower", vmin=low)
        axis.set(xticks=[], yticks=[])
        axis.set_title(name, fontsize=10)
    save_figure(figure, "docs/methods.png")


if __name__ == "__main__":
    main()
