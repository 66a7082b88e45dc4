"""Viterbi and forward-backward: one recursion over a graph's real arcs, in two semirings."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_pitchasr.kernels.dispatch import (
    failed,
    fused_or,
    gradients_of,
    has_kernel,
    launch,
    operator,
)
from torch_pitchasr.kernels.precision import at_least_float32

START, END, NULL = 0, 1, -1


class Trellis(NamedTuple):
    """A graph in which a path runs from the node ``START`` to the node ``END``.

    Entering a node takes one frame, unless its state is ``NULL`` as theirs are. Through such nodes
    any of n words follows any other by 2 n arcs. The first dimension is the batch, or 1 for a graph
    that all items share. Weights are log probabilities, and a score that is NaN counts as log zero.
    """

    weights: Tensor
    """``(graphs, arcs)``. Arcs are in order of their level, and within it of their target."""
    sources: Tensor
    targets: Tensor
    level_ends: Tensor
    """``(graphs, levels)``: the arc before which each level ends.

    Level 0 leads to the nodes that take a frame. Each later one leads to null nodes, from nodes of
    the levels before it.
    """
    states: Tensor
    """``(graphs, nodes)``: the column of the scores that each node emits."""


def dense_trellis(transitions: Tensor, initial: Tensor, final: Tensor) -> tuple[Trellis, Tensor]:
    """The trellis of a matrix of log probabilities from row to column, with state i at node i + 2.

    Also gives each arc's place in the three tensors, flattened and joined.
    """
    states = torch.arange(len(initial), device=initial.device)
    weights = torch.cat([transitions.flatten(), initial, final]).detach()
    sources = torch.cat([states.repeat_interleave(len(states)) + 2, 0 * states + START, states + 2])
    targets = torch.cat([states.repeat(len(states) + 1) + 2, 0 * states + END])
    order = torch.where(targets == END, len(states) + 2, targets).argsort(stable=True)
    order = order[weights[order] > -math.inf]
    level_ends = torch.stack([(targets[order] != END).sum(), order.new_tensor(len(order))])
    parts = (
        weights[order],
        sources[order],
        targets[order],
        level_ends,
        pad(states, (2, 0), value=NULL),
    )
    return Trellis(*(part[None] for part in parts)), order


def viterbi(scores: Tensor, lengths: Tensor, trellis: Trellis) -> tuple[Tensor, Tensor]:
    """The best path through ``scores``, which is ``(batch, frames, states)``.

    Returns:
        Its log score ``(batch,)`` and its node at each frame. Nodes are -1 in the padding.
        An item that no path fits scores ``-inf`` and has only -1.
    """
    with torch.no_grad():
        operands = _operands(scores, lengths, trellis)
        return fused_or(_best_path, viterbi_definition, operands[0], *operands)


def viterbi_runs_on_gpu(scores: Tensor) -> bool:
    """In its kernel. The definition would take far too long over a large graph."""
    is_served = scores.device.type == "cuda" and has_kernel(at_least_float32(scores[:0]))
    return is_served and "trellis.best_path" not in failed


def beam_search(
    scores: Tensor, lengths: Tensor, trellis: Trellis, beam: float
) -> tuple[Tensor, Tensor]:
    """:func:`viterbi` over the paths that stay within ``beam`` of the best so far, on the host.

    Its time and memory grow with those paths. If none of them reaches the end, the beam is widened.
    """
    on_host = Trellis(*(part.cpu() for part in trellis))
    operands = _operands(scores.detach().float().cpu(), lengths, on_host)
    totals, paths = launch("search.best_path", *operands, beam)
    return totals.to(at_least_float32(scores[:0])), paths.to(scores.device)


def forward_score(scores: Tensor, lengths: Tensor, trellis: Trellis) -> Tensor:
    """The log of the summed probability of all paths, ``(batch,)``.

    Its gradient is the backward pass: state posteriors for ``scores``, and expected counts for
    the weights. An item that no path fits scores ``-inf`` and has zero gradient.
    """
    operands = _operands(scores, lengths, trellis)
    return fused_or(
        lambda *given: _all_paths(*given)[0], forward_definition, operands[0], *operands
    )


def _operands(scores: Tensor, lengths: Tensor, trellis: Trellis) -> tuple[Any, ...]:
    """What every implementation takes: scores, lengths, and the trellis as a list."""
    scores, lengths = (
        at_least_float32(scores),
        lengths.to(scores.device).long().clamp(0, scores.shape[1]),
    )
    return scores, lengths, [trellis.weights.to(scores.dtype), *trellis[1:]]


Gather = Callable[[Tensor, Tensor, int], Tensor]


def _largest(values: Tensor, targets: Tensor, nodes: int) -> Tensor:
    nothing = values.new_full((len(values), nodes), -math.inf)
    return nothing.scatter_reduce(1, targets, values, "amax")


def _log_sum(values: Tensor, targets: Tensor, nodes: int) -> Tensor:
    """With zero gradient where every value is log zero."""
    largest = _largest(values.detach(), targets, nodes)
    gaps = values - largest.nan_to_num(neginf=0).gather(1, targets)
    total = torch.zeros_like(largest).scatter_add(1, targets, gaps.exp())
    return largest + torch.where(total > 0, total, 1).log()


def _recursion(
    gather: Gather, scores: Tensor, lengths: Tensor, graph: list[Tensor]
) -> tuple[list[Tensor], Tensor]:
    """The score of each node before each frame and after the last, and each arc's level."""
    weights, sources, targets, level_ends, states = (part.expand(len(scores), -1) for part in graph)
    levels = (torch.arange(sources.shape[1], device=sources.device) >= level_ends.T[..., None]).sum(
        0
    )
    by_level = [torch.where(levels == n, weights, -math.inf) for n in range(level_ends.shape[1])]
    reached = [
        torch.zeros_like(states).scatter_add(1, targets, (levels == n).long()) > 0
        for n in range(len(by_level))
    ]

    def through_nulls(alpha: Tensor) -> Tensor:
        for level_weights, own in zip(by_level[1:], reached[1:], strict=True):
            arriving = gather(alpha.gather(1, sources) + level_weights, targets, states.shape[1])
            alpha = torch.where(own, arriving, alpha)
        return alpha

    at_start = torch.arange(states.shape[1], device=states.device).expand_as(states) == START
    alphas = [through_nulls(torch.where(at_start, scores.new_zeros(()), -math.inf))]
    for frame, row in enumerate(torch.where(scores.isnan(), -math.inf, scores).unbind(1)):
        running = (frame < lengths)[:, None]
        arriving = gather(alphas[-1].gather(1, sources) + by_level[0], targets, states.shape[1])
        emitted = arriving + torch.where(running, row.gather(1, states.clamp_min(0)), 0)
        alphas.append(torch.where(running, through_nulls(emitted), alphas[-1]))
    return alphas, levels


def all_alphas(*operands: Any) -> Tensor:
    """``(batch, frames + 1, nodes)``: what the forward pass leaves for the backward one."""
    return torch.stack(_recursion(_log_sum, *operands)[0], 1)


def forward_definition(*operands: Any) -> Tensor:
    """The tensor definition of :func:`forward_score`."""
    total = _recursion(_log_sum, *operands)[0][-1][:, END]
    return torch.where(total > -math.inf, total, -math.inf)


def viterbi_definition(*operands: Any) -> tuple[Tensor, Tensor]:
    """The tensor definition of :func:`viterbi`."""
    _, lengths, graph = operands
    weights, sources, targets, level_ends, states = (
        part.expand(len(lengths), -1) for part in graph
    )
    alphas, levels = _recursion(_largest, *operands)
    weights = torch.where(levels < level_ends.shape[1], weights, -math.inf)
    best, node = alphas[-1][:, END], torch.full_like(lengths, END)[:, None]

    def step_back(alpha: Tensor, node: Tensor, moving: Tensor) -> Tensor:
        arriving = torch.where(targets == node, alpha.gather(1, sources) + weights, -math.inf)
        return torch.where(moving, sources.gather(1, arriving.argmax(1, keepdim=True)), node)

    path = []
    for frame in reversed(range(len(alphas) - 1)):
        running = ((frame < lengths) & (best > -math.inf))[:, None]
        for _ in range(level_ends.shape[1] - 1):
            node = step_back(alphas[frame + 1], node, running & (states.gather(1, node) == NULL))
        path.append(torch.where(running, node, -1))
        node = step_back(alphas[frame], node, running)
    return torch.where(best > -math.inf, best, -math.inf), torch.cat(path[::-1], 1)


@operator("trellis.best_path")
def _best_path(scores: Tensor, lengths: Tensor, graph: list[Tensor]) -> tuple[Tensor, Tensor]:
    return scores.new_empty(scores.shape[0]), scores.new_empty(scores.shape[:2], dtype=torch.long)


@operator("trellis.all_paths")
def _all_paths(scores: Tensor, lengths: Tensor, graph: list[Tensor]) -> tuple[Tensor, Tensor]:
    shape = scores.shape[0], scores.shape[1] + 1, graph[-1].shape[1]
    return scores.new_empty(scores.shape[0]), scores.new_empty(shape, dtype=torch.float64)


@operator("trellis.posteriors")
def _posteriors(
    alphas: Tensor, scores: Tensor, lengths: Tensor, graph: list[Tensor]
) -> list[Tensor]:
    return [scores.new_empty(scores.shape[0], *part.shape[1:]) for part in (scores, graph[0])]


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.save_for_backward(output[1], *inputs[:2], *inputs[2])
    ctx.mark_non_differentiable(output[1])
    ctx.set_materialize_grads(False)


def _differentiate(ctx: Any, grad: Tensor, _alphas_grad: None) -> tuple[Any, ...]:
    alphas, scores, lengths, *graph = ctx.saved_tensors

    def from_counts() -> list[Tensor]:
        by_state, by_arc = _posteriors(alphas, scores, lengths, graph)
        return [
            by_state * grad[:, None, None],
            (by_arc * grad[:, None]).sum_to_size(graph[0].shape),
        ]

    def from_definition() -> list[Tensor]:
        return gradients_of(forward_definition, (scores, lengths, graph), grad)

    by_scores, by_weights = fused_or(from_counts, from_definition, grad)
    return by_scores, None, [by_weights, *[None] * (len(graph) - 1)]


torch.library.register_autograd(_all_paths, _differentiate, setup_context=_save)
