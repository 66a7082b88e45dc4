"""The public way to a picture, which loads matplotlib only when one is asked for."""

from collections.abc import Mapping
from pathlib import Path

from torch_pitchasr.evaluation.results import Results


def plot_accuracy(systems: Mapping[str, Results], path: str | Path) -> None:
    """Draw each system's accuracy against the SNR, as a .png, .svg or .pdf."""
    from torch_pitchasr.evaluation.plots import accuracy_figure, save_figure

    save_figure(accuracy_figure(systems), path)
