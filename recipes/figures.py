"""The pictures in the docs, from a packaged synthetic clip in pink noise."""

from importlib.resources import files

import torch
from matplotlib.figure import Figure

import torch_pitchasr as pa

SPECTRA = ("fbank", "ddr", "averaging", "sifting", "subtraction", "nlss", "fbank-imputed")
MASKS = ("md-edges", "md-vad", "md-tunnel", "md-harmonic", "md-learned")


def main() -> None:
    torch.manual_seed(0)
    speech, rate = pa.load_audio(
        files(pa) / "assets/synthetic_awb_two-nine-five-one-seven-six.flac"
    )
    noisy = pa.mix(
        speech,
        pa.data.shape_spectrum(torch.randn(40000), torch.arange(257).clamp_min(6).rsqrt()),
        3,
        rate,
    )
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
    figure.savefig("docs/methods.png", dpi=100)


if __name__ == "__main__":
    main()
