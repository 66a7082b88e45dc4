"""Results laid out for reading."""

from collections.abc import Iterable, Sequence

from rich.table import Table
from rich.text import Text

from torch_pitchasr.evaluation.results import Estimate, Results


def plain_table(header: Sequence[str], rows: Iterable[Sequence[str]], caption: str = "") -> Table:
    """A table for the terminal, in which no cell is read as markup."""
    table = Table(caption=Text(caption), box=None, pad_edge=False)
    for index, name in enumerate(header):
        table.add_column(Text(name), justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    return table


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    cells = ([cell.replace("|", "\\|").replace("<", "&lt;") for cell in line] for line in lines)
    return "".join(f"| {' | '.join(line)} |\n" for line in cells)


def accuracy_table(results: Results) -> Table:
    """A row for each noise and a column for each SNR."""

    def cell(estimate: Estimate) -> str:
        return f"{estimate.value:.1f}\u00b1{(estimate.high - estimate.low) / 2:.1f}"

    mean = results.headline_snrs
    rows = [["clean", *[""] * len(results.snrs), cell(results.accuracy([None]))]]
    for noise in [*results.noises, None] if results.noises else []:
        by_snr = (cell(results.accuracy([snr], noise)) for snr in results.snrs)
        rows.append([noise or "all noises", *by_snr, cell(results.accuracy(mean, noise))])
    last = f"{mean[0]:g}..{mean[-1]:g}" if results.noises else "accuracy"
    caption = "Word accuracy in %, \u00b1 half of its 95 % interval"
    return plain_table(["noise", *(f"{snr:g} dB" for snr in results.snrs), last], rows, caption)
