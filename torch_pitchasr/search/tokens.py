"""A graph and a batch of scores, as the host's token passing takes them."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torch_pitchasr.kernels.trellis import Trellis
from torch_pitchasr.search.grammar import WordArc
from torch_pitchasr.search.graphs import NOTHING, Graph


class TokenSearch:
    """The ``n_best`` paths with different words, to each node of each item's graph."""

    def __init__(self, graph: Graph, trellis: Trellis, batch_size: int, n_best: int) -> None:
        from torch_pitchasr.kernels.cpu.search import Tokens, prepared

        parts = [part.cpu() for part in trellis._replace(weights=trellis.weights.float())]
        graphs = [
            prepared([part[index] for part in parts], _labels(graph, index))
            for index in range(len(graph.words))
        ]
        self.items = [Tokens(graphs[item % len(graphs)], n_best) for item in range(batch_size)]

    def advance(self, scores: Tensor, lengths: Sequence[int], beam: float) -> None:
        rows = scores.detach().float().cpu().contiguous().numpy()
        for tokens, own, length in zip(self.items, rows, lengths, strict=True):
            tokens.advance(own[:length], beam)

    def reset(self, item: int) -> None:
        self.items[item].reset()

    def best_paths(self, item: int, complete: bool) -> list[tuple[float, np.ndarray]]:
        tokens = self.items[item]
        return tokens.finished() if complete else tokens.leading()


def _labels(graph: Graph, index: int) -> np.ndarray:
    """A number for each node's word, which its pronunciations and its places in a grammar share."""
    numbers: dict[str | None, int] = {}
    labels = [
        NOTHING if _is_implied(arc) else numbers.setdefault(arc.word, len(numbers))
        for arc in graph.words[index]
    ]
    return np.array([*labels, NOTHING])[graph.places[index, :, 2]]


def _is_implied(arc: WordArc) -> bool:
    """Whether it only goes on with a token, and so tells no two sequences apart."""
    return arc.continues and (not arc.counts or arc.word == "and")
