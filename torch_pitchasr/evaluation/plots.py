"""Pictures of an analysis and of results."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.evaluation.quality import Summary
from torch_pitchasr.evaluation.results import Results
from torch_pitchasr.frontends.base import Analysis
from torch_pitchasr.io.atomic import STANDARD_STREAM, write_bytes
from torch_pitchasr.search.words import Word


def literal(text: str) -> str:
    """``text`` as matplotlib must be given it to draw it unchanged, legends included."""
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


def save_figure(figure: Figure, path: str | Path) -> None:
    kind = "png" if Path(path) == STANDARD_STREAM else Path(path).suffix.lstrip(".").lower()
    if kind not in ("png", "svg", "pdf"):
        raise ValueError(f"{path}: pictures are written as .png, .svg or .pdf")
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=100)
    write_bytes(path, buffer.getvalue())


def analysis_figure(
    analysis: Analysis, framing: Framing, transcripts: Mapping[str, Sequence[Word]], title: str = ""
) -> Figure:
    """The first item's spectrum, F0, VAD, noise and mask, if it has them, above its words."""
    frames = int(analysis.lengths[0])
    times = framing.times(frames).numpy()
    extent = times[0] - framing.hop_duration / 2, times[-1] + framing.hop_duration / 2

    def first(tensor: Tensor) -> np.ndarray:
        return tensor[0, :frames].detach().float().cpu().numpy()

    top = float(first(analysis.log_spectrum).max())
    panels: dict[str, tuple[Tensor | None, float]] = {
        "spectrum": (analysis.log_spectrum, 3),
        "F0 (Hz)": (analysis.track.f0 if analysis.track else None, 2),
        "VAD": (analysis.activity.labels if analysis.activity else None, 1),
        "noise": (analysis.log_noise, 3),
        "mask": (analysis.mask, 3),
    }
    present = {
        name: (values, height) for name, (values, height) in panels.items() if values is not None
    }
    heights = [height for _, height in present.values()] + [0.7] * len(transcripts)
    figure = Figure((10, 0.55 * sum(heights) + 1), layout="constrained")
    axes = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for axis, (name, (values, _)) in zip(axes, present.items(), strict=False):
        data = first(values)
        if data.ndim == 2:
            low, high, colours = (0, 1, "gray") if name == "mask" else (top - 6, top, "magma")
            box = *extent, 0, data.shape[1]
            axis.imshow(
                data.T,
                colours,
                aspect="auto",
                origin="lower",
                extent=box,
                vmin=low,
                vmax=high,
                interpolation="nearest",
            )
            axis.set_yticks([])
        elif name == "VAD":
            axis.fill_between(times, data, step="mid")
            axis.set_yticks([0, 1, 2], ["silent", "unvoiced", "voiced"])
        else:
            axis.plot(times, np.where(data > 0, data, np.nan), ".", markersize=3)
        axis.set_ylabel(name)
    for axis, (name, words) in zip(axes[len(present) :], transcripts.items(), strict=True):
        _draw_words(axis, name, words)
    axes[-1].set(xlabel="seconds", xlim=extent)
    figure.suptitle(literal(title))
    return figure


def _draw_words(axis: Axes, name: str, words: Sequence[Word]) -> None:
    for word, start, end in words:
        axis.axvspan(start, end, facecolor="#dbe9f6", edgecolor="#3a76af")
        axis.text((start + end) / 2, 0.45, literal(word), ha="center", va="center", clip_on=True)
    axis.set_yticks([])
    axis.set_ylabel(literal(name), rotation=0, ha="right", va="center")


def accuracy_figure(systems: Mapping[str, Results]) -> Figure:
    """Accuracy against SNR with its interval. A single system also shows each noise."""
    figure = Figure((8, 4.5), layout="constrained")
    axis = figure.subplots()
    for name, results in systems.items():
        snrs = [None, *results.snrs]
        labels = ["clean", *(f"{snr:g}" for snr in results.snrs)]
        value, low, high = np.array([results.accuracy([snr]) for snr in snrs]).T
        (line,) = axis.plot(labels, value, "o-", linewidth=2, label=literal(name))
        axis.fill_between(labels, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
        for noise in results.noises if len(systems) == 1 else []:
            by_snr = [results.accuracy([snr], noise).value for snr in results.snrs]
            axis.plot(labels[1:], by_snr, ".--", linewidth=0.8, label=literal(noise))
    axis.set(xlabel="SNR (dB)", ylabel="word accuracy (%)")
    axis.grid(alpha=0.3)
    figure.legend(loc="outside right upper", fontsize="small")
    return figure


def quality_figure(
    summaries: Mapping[str, Mapping[str, Mapping[str, Summary]]], measure: str
) -> Figure:
    """Bars of ``summaries[system][group][measure]``, with the standard deviation."""
    groups = list(dict.fromkeys(group for by_group in summaries.values() for group in by_group))
    figure = Figure((min(20, 5 + 0.8 * len(groups)), 4), layout="constrained")
    axis, width = figure.subplots(), 0.8 / len(summaries)
    for index, (system, by_group) in enumerate(summaries.items()):
        missing = Summary(np.nan, np.nan, 0)
        mean, deviation, _ = np.array([by_group.get(g, {}).get(measure, missing) for g in groups]).T
        places = np.arange(len(groups)) - 0.4 + (index + 0.5) * width
        axis.bar(places, mean, width, yerr=deviation, capsize=3, label=literal(system))
    axis.set_xticks(
        range(len(groups)), [literal(group) for group in groups], rotation=30, ha="right"
    )
    axis.set(ylabel=measure, ylim=(1, 4.6))
    figure.legend(loc="outside right upper", fontsize="small")
    return figure


def settings_figure(settings: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> Figure:
    """Each setting before and after tuning, over its channels if it has a value for each."""
    rows = max(1, -(-len(settings) // 3))
    figure = Figure((10, 2.4 * rows), layout="constrained")
    for index, (name, values) in enumerate(settings.items(), 1):
        axis, size = figure.add_subplot(rows, 3, index), max(np.size(value) for value in values)
        for label, value in zip(("before", "after"), values, strict=True):
            axis.plot(np.broadcast_to(value, max(size, 2)), label=label)
        axis.set(
            title=literal(name),
            xlabel="channel" * (size > 2),
            xticks=range(0, size * (size > 2), 5),
        )
    if settings:
        figure.axes[0].legend()
    return figure
