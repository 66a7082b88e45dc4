"""Awkward inputs for each kernel, and how far its results are from its definition's."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from torch_pitchasr.kernels import (
    bands,
    likelihood,
    magnitudes,
    newton,
    recursion,
    sequences,
    sifting,
    sorting,
    steps,
    suppression,
    temporal,
    trellis,
    tunnels,
)
from torch_pitchasr.kernels.constants import MIN_POSTERIOR
from torch_pitchasr.kernels.dispatch import definitions_only, gradients_of, kernel_name

TOLERANCE = 1e-3
FLOOR = -2.8
_ROUNDING_OF_SUMS = 5e-3
"""A variance's gradient is a sum of terms of either sign, some of them in the thousands."""


class Check(NamedTuple):
    kernel: str
    definition: Callable[..., Any]
    inputs: tuple[Any, ...]
    negligible: float = 0.0
    """A difference that is always within the tolerance."""

    def error(self, results: Any) -> float:
        """The largest relative difference of any element from the definition's in float64.

        A value near zero may be what is left of larger terms. It counts as a tenth of the median.
        """
        with definitions_only():
            expected = tree_leaves(self.definition(*doubled(self.inputs)))
        worst = 0.0
        for ours, exact in zip(tree_leaves(results), expected, strict=False):
            ours, exact = ours.cpu().double(), exact.double()
            gaps = torch.where((ours == exact) | exact.isnan(), 0, ours - exact).abs()
            sizes = exact.nan_to_num(0, 0, 0).abs()
            least = max(float(sizes[sizes > 0].median()) / 10, self.negligible / TOLERANCE)
            worst = max(worst, float((gaps.nan_to_num(math.inf) / sizes.clamp_min(least)).max()))
        return worst


def doubled(inputs: Any) -> Any:
    return tree_map_only(Tensor, lambda x: x.double() if x.is_floating_point() else x, inputs)


def likelihood_operands(
    frames: int = 70, states: int = 5, mixtures: int = 3, channels: int = 7
) -> list[Tensor]:
    """Ragged, with absent components, values on the floor and far in the tails, and hard masks."""
    features = (3 * torch.randn(3, frames, channels) + 2).clamp_min(FLOOR)
    features[0, :2] = 30
    mask = torch.rand_like(features)
    mask[:, ::5], mask[:, 1::7] = 0, 1
    means = (2 * torch.randn(states, mixtures, channels) + 3).clamp_min(FLOOR)
    variances = 0.05 + 2 * torch.rand_like(means)
    log_weights = torch.randn(states, mixtures).log_softmax(-1)
    log_weights[1, 0] = log_weights[2:, -1] = -math.inf
    return [features, mask, torch.tensor([frames, frames // 2, 0]), means, variances, log_weights]


def random_trellis(states: int, density: float = 0.75) -> trellis.Trellis:
    """Some arcs, starts and ends are absent, and nothing reaches the last state."""
    table = torch.randn(states + 2, states)
    table[torch.rand_like(table) > density] = table[:, -1] = -math.inf
    table[[0, -2, -1], 0] = -1
    return trellis.dense_trellis(table[:-2], table[-2], table[-1])[0]


def checks_of_many_items(items: int = 2000) -> Iterator[Check]:
    """A kernel with one result for each item or state shows a rare fault only in a large batch."""
    yield from _likelihood_checks(40, items // 4)
    yield from _trellis_checks(4, items)
    values, flags = torch.randn(items, 9, 2), torch.rand(items, 9) < 0.7
    yield _of(sequences.mean_over_time, values, flags)
    yield _of(sequences.quantile_over_time, values, flags, 0.2)


def checks(frames: int) -> Iterator[Check]:
    """One or more for every kernel, over so many frames."""
    yield from _likelihood_checks(4 * frames + 1, 35)
    yield from _trellis_checks(frames, 5)
    values, flags = torch.randn(3, 8 * frames, 37), torch.rand(3, 8 * frames) < 0.15
    flags[2], values[0, ::4] = False, 0.5
    yield _of(sequences.dilate, flags, 1, 3)
    yield _of(sequences.running_minimum, values[..., 0], 5, 2)
    yield _of(sequences.mean_over_time, values, flags)
    yield _of(sequences.quantile_over_time, values[..., :2], flags, 0.2)
    for span in 0, 9:
        yield _of(sequences.sum_of_nearby, values, flags.float(), flags.cumsum(1), 3, span)
    for size in 5, 9 * frames:
        past = torch.randn(3, size, 37), torch.rand(3, size)
        yield _of(steps.recent_means, values, flags.float(), *past)
    yield _of(temporal.temporal_layer, values, torch.randn(37, 111), torch.randn(37), 2)
    yield _of(temporal.affine, values, torch.randn(23, 37), torch.randn(23))
    yield from _suppression_checks(4 * frames)
    yield Check("recursion.one_pole", recursion.definition, (torch.randn(2, 130 * frames), 0.99))
    windows, periods = torch.randn(frames, 100), 1 + torch.arange(frames) ** 2 % 100
    yield _of(magnitudes.windowed_magnitudes, windows[None], torch.rand(100), 256, 99)
    yield _of(magnitudes.windowed_magnitudes, values, torch.rand(37), 64, 33)
    filters = torch.randn(100, 40).triu(-9).tril(-2) * (torch.arange(40) != 5)
    yield _of(bands.band_sums, windows[None], filters)
    yield _of(sorting.ascending, values.mT)
    yield _of(tunnels.between_harmonics, windows, 0.0063 + torch.rand(frames) ** 3 / 4, 257, 81)
    yield _of(sifting.sifted_parts, windows, periods, torch.arange(frames).flip(0) % 7, 5)
    lags = torch.fft.irfft(0.1 + torch.rand(frames, 33))[:, :15]
    yield _of(newton.solve_toeplitz_plus_hankel, lags, torch.randn(frames, 8))


def _suppression_checks(frames: int, bins: int = 37) -> Iterator[Check]:
    spectra, (first, second, third) = (
        torch.randn(2, 3, frames, 2, bins),
        torch.rand(3, 3, frames, bins),
    )
    starts, periods = 9 + 2 * torch.arange(frames), torch.randint(10, (3, frames))
    samples = torch.randn(3, 2 * frames + 18 + bins)
    yield _of(suppression.a_period_apart, samples, starts, periods, torch.rand(bins))
    yield _of(suppression.coherence_of, *spectra, first, second[..., :1])
    yield _of(suppression.combed, *spectra, first, second)
    gates, spread = torch.randn(3, frames, 9, 6), torch.rand(6, bins).triu(2).tril(33)
    around = torch.randn(3, frames + 4, bins)
    yield _of(suppression.trusted_cues, gates, spread, around, first, second, third)


def _of(function: Callable[..., Any], *inputs: Any) -> Check:
    return Check(kernel_name(function), function, inputs)


def _likelihood_checks(frames: int, states: int) -> Iterator[Check]:
    given, bounds = likelihood_operands(frames, states, 3, 3), (FLOOR, 2)
    out = likelihood.definition(given, None, *bounds)
    for needed in None, torch.rand_like(out) < 0.4:
        yield Check("likelihood.forward", likelihood.definition, (given, needed, *bounds))

    def gradients(given: list[Tensor], grad: Tensor, *_: Any) -> list[Tensor]:
        return gradients_of(likelihood.definition, (given, None, *bounds), grad)

    # Far in the tails, float32 holds a score too coarsely to share it out among the components.
    grad = torch.randn_like(out) * (out > -100)
    yield Check("likelihood.backward", gradients, (given, grad, out, *bounds), _ROUNDING_OF_SUMS)


def _trellis_checks(frames: int, items: int) -> Iterator[Check]:
    graph = [part.expand(items, -1) for part in random_trellis(21)]
    scores = 3 * torch.randn(items, frames, 21)
    lengths = torch.tensor([frames, 0, frames // 2, 1, 3])[torch.arange(items) % 5]
    scores[4, 1] = scores[0, 2, ::2] = math.nan

    def exact_search(*operands: Any) -> tuple[Tensor, Tensor]:
        return trellis.viterbi_definition(*operands[:3])

    def totals_and_alphas(*operands: Any) -> tuple[Tensor, Tensor]:
        """NaN stands for any value: past an item's end, and where no path leads."""
        alphas = trellis.all_alphas(*operands)
        reached = (torch.arange(frames + 1) <= lengths[:, None])[..., None] & alphas.isfinite()
        return trellis.forward_definition(*operands), alphas.where(reached, math.nan)

    yield Check("trellis.best_path", trellis.viterbi_definition, (scores, lengths, graph))
    yield Check("search.best_path", exact_search, (scores, lengths, graph, 1000.0))
    yield Check("trellis.all_paths", totals_and_alphas, (scores, lengths, graph))

    def counts(_alphas: Tensor, *operands: Any) -> list[Tensor]:
        return gradients_of(trellis.forward_definition, operands, operands[0].new_ones(items))

    alphas = trellis.all_alphas(*doubled((scores, lengths, graph)))
    yield Check(
        "trellis.posteriors", counts, (alphas, scores, lengths, graph), 1000 * MIN_POSTERIOR
    )
