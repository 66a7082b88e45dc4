"""Viterbi and forward-backward: one recursion over a sparse graph, in two semirings."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_pitchasr.kernels.dispatch import fused_or, gradients_of, launch, operator


class Trellis(NamedTuple):
    """A graph in which every node takes one frame.

    The first dimension is the batch, or 1 for a graph that all items share. Weights are log
    probabilities, and ``-inf`` marks what is absent.
    """

    states: Tensor
    """``(graphs, nodes)``: the column of the scores that each node emits."""
    sources: Tensor
    """``(graphs, nodes, arcs)``: the node that each incoming arc starts from."""
    weights: Tensor
    """``(graphs, nodes, arcs)``."""
    initial: Tensor
    """``(graphs, nodes)``."""
    final: Tensor
    """``(graphs, nodes)``."""


def viterbi(scores: Tensor, lengths: Tensor, trellis: Trellis) -> tuple[Tensor, Tensor]:
    """The best path through ``scores``, which is ``(batch, frames, states)``.

    Returns:
        Its log score ``(batch,)`` and its nodes ``(batch, frames)``. Nodes are -1 in the padding.
        An item that no path fits scores ``-inf`` and has only -1.
    """
    graph = _in_dtype(trellis, scores.dtype)
    with torch.no_grad():
        return fused_or(_best_path, viterbi_definition, scores, scores, lengths, *graph)


def forward_score(scores: Tensor, lengths: Tensor, trellis: Trellis) -> Tensor:
    """The log of the summed probability of all paths, ``(batch,)``.

    Its gradient is the backward pass: state posteriors for ``scores``, and expected counts for
    the weights. An item that no path fits scores ``-inf`` and has zero gradient.
    """
    graph = _in_dtype(trellis, scores.dtype)
    return fused_or(
        lambda *inputs: _all_paths(*inputs)[0], forward_definition, scores, scores, lengths, *graph
    )


def _in_dtype(trellis: Trellis, dtype: torch.dtype) -> list[Tensor]:
    return [part.to(dtype) if part.is_floating_point() else part for part in trellis]


def _log_sum(values: Tensor) -> Tensor:
    """logsumexp over the last dimension, with zero gradient where every value is log zero."""
    reachable = values.amax(-1) > -math.inf
    total = torch.where(reachable[..., None], values, 0).logsumexp(-1)
    return torch.where(reachable, total, -math.inf)


def _recursion(
    add: Callable[[Tensor], Tensor], scores: Tensor, lengths: Tensor, graph: Trellis
) -> list[Tensor]:
    """The score of each node after each frame, held constant past an item's length."""
    batch, frames, _ = scores.shape
    sources = graph.sources.expand(batch, -1, -1)
    emissions = scores.gather(2, graph.states[:, None].expand(batch, frames, -1))
    valid = (torch.arange(frames, device=scores.device) < lengths[:, None])[..., None]
    emissions = torch.where(valid, emissions, 0)
    alphas = [torch.where(valid[:, 0], graph.initial + emissions[:, 0], -math.inf)]
    for emission, running in zip(emissions.unbind(1)[1:], valid.unbind(1)[1:], strict=True):
        arriving = alphas[-1].gather(1, sources.flatten(1)).view(sources.shape) + graph.weights
        alphas.append(torch.where(running, add(arriving) + emission, alphas[-1]))
    return alphas


def forward_definition(scores: Tensor, lengths: Tensor, *parts: Tensor) -> Tensor:
    """The tensor definition of :func:`forward_score`."""
    graph = Trellis(*parts)
    return _log_sum(_recursion(_log_sum, scores, lengths, graph)[-1] + graph.final)


def viterbi_definition(scores: Tensor, lengths: Tensor, *parts: Tensor) -> tuple[Tensor, Tensor]:
    """The tensor definition of :func:`viterbi`."""
    graph = Trellis(*parts)
    alphas = _recursion(lambda values: values.amax(-1), scores, lengths, graph)
    best, node = (alphas[-1] + graph.final).max(-1)
    items = torch.arange(len(scores), device=scores.device)
    graphs = items % len(graph.sources)
    path = []
    for frame in reversed(range(len(alphas))):
        running = (frame < lengths) & (best > -math.inf)
        path.append(torch.where(running, node, -1))
        sources = graph.sources[graphs, node]
        arriving = alphas[frame - 1].gather(1, sources) + graph.weights[graphs, node]
        node = torch.where(running, sources[items, arriving.argmax(-1)], node)
    return best, torch.stack(path[::-1], 1)


@operator
def _best_path(
    scores: Tensor,
    lengths: Tensor,
    states: Tensor,
    sources: Tensor,
    weights: Tensor,
    initial: Tensor,
    final: Tensor,
) -> tuple[Tensor, Tensor]:
    graph = Trellis(states, sources, weights, initial, final)
    return launch("trellis.best_path", scores, scores, lengths, graph)


@operator
def _all_paths(
    scores: Tensor,
    lengths: Tensor,
    states: Tensor,
    sources: Tensor,
    weights: Tensor,
    initial: Tensor,
    final: Tensor,
) -> tuple[Tensor, Tensor]:
    graph = Trellis(states, sources, weights, initial, final)
    return launch("trellis.all_paths", scores, scores, lengths, graph)


@operator
def _posteriors(
    alphas: Tensor, scores: Tensor, lengths: Tensor, graph: list[Tensor]
) -> list[Tensor]:
    return launch("trellis.posteriors", scores, alphas, scores, lengths, Trellis(*graph))


@torch.library.register_fake(_best_path)
def _(scores: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
    return scores.new_empty(scores.shape[0]), scores.new_empty(scores.shape[:2], dtype=torch.long)


@torch.library.register_fake(_all_paths)
def _(scores: Tensor, _lengths: Tensor, states: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
    alphas = scores.new_empty(*scores.shape[:2], states.shape[1], dtype=torch.float64)
    return scores.new_empty(scores.shape[0]), alphas


@torch.library.register_fake(_posteriors)
def _(_alphas: Tensor, scores: Tensor, _lengths: Tensor, graph: list[Tensor]) -> list[Tensor]:
    return [scores.new_empty(scores.shape[0], *part.shape[1:]) for part in (scores, *graph[2:])]


def _save(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.save_for_backward(output[1], *inputs)
    ctx.mark_non_differentiable(output[1])
    ctx.set_materialize_grads(False)


def _differentiate(ctx: Any, grad: Tensor, _alphas_grad: None) -> tuple[Tensor | None, ...]:
    alphas, *inputs = ctx.saved_tensors

    def from_counts(scores: Tensor, lengths: Tensor, *graph: Tensor) -> list[Tensor]:
        counts = _posteriors(alphas, scores, lengths, list(graph))
        return [
            (count * grad.view(-1, *[1] * (count.dim() - 1))).sum_to_size(source.shape)
            for count, source in zip(counts, (scores, *graph[2:]), strict=True)
        ]

    by_scores, *by_weights = fused_or(
        from_counts, lambda *inputs: gradients_of(forward_definition, inputs, grad), grad, *inputs
    )
    return by_scores, None, None, None, *by_weights


torch.library.register_autograd(_all_paths, _differentiate, setup_context=_save)
