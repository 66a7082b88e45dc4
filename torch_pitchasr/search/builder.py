"""Graphs from what may be said, a lexicon and a topology."""

from collections.abc import Sequence

from torch_pitchasr.kernels.trellis import END, NULL
from torch_pitchasr.search.ctc_topology import CTCTopology
from torch_pitchasr.search.grammar import WordArc, word_chain
from torch_pitchasr.search.graphs import Graph, graph_of
from torch_pitchasr.search.hmm_topology import HMMTopology, Speller, Spelling
from torch_pitchasr.text.lexicon import Lexicon, Pronunciations

Topology = HMMTopology | CTCTopology


def compile_graphs(
    networks: Sequence[Sequence[WordArc]],
    topology: Topology,
    spell: Speller,
    open_ended: bool = False,
) -> Graph:
    """A graph for each network. With ``open_ended`` a path may stop anywhere."""
    drafts = [topology.lay_out(network, spell) for network in networks]
    for draft in drafts if open_ended else ():
        for node in (node for node, state in enumerate(draft.states) if state != NULL):
            draft.arc(node, END)
    return graph_of(drafts, topology.log_transitions, topology.unit_names, topology.state_units)


class GraphBuilder:
    """Builds a graph for each item of a batch, or a single one that all items share.

    An item is its transcript as a list of words, or the text of a JSGF grammar. ``lexicon`` gives
    a word's units with spaces between them, or several such strings.

    >>> build = GraphBuilder(pa.nn.CTCTopology("-ab"), lexicon={"bee": ["b", "b b"]})
    >>> build([["ab", "bee"], "public <said> = (a | bee)+;"]).states.shape[0]
    2
    """

    def __init__(self, topology: Topology, lexicon: Pronunciations | None = None) -> None:
        self.topology, self.lexicon = topology, Lexicon(lexicon)

    def __call__(self, items: Sequence[Sequence[str] | str]) -> Graph:
        from torch_pitchasr.search.jsgf import parse_jsgf

        if isinstance(items, str) or not items:
            raise ValueError("give a list with a transcript or a grammar for each item")
        networks = [
            parse_jsgf(item) if isinstance(item, str) else word_chain(item) for item in items
        ]
        return compile_graphs(networks, self.topology, self._spell)

    def _spell(self, word: str) -> list[Spelling]:
        listed = self.lexicon.get(word.lower(), ())
        variants = [variant.split() for variant in listed] or [self.topology.units_in(word)]
        for units in variants:
            if unknown := [unit for unit in units or [word] if unit not in self.topology.numbers]:
                raise ValueError(
                    f"{word!r} needs the unit {unknown[0]!r}, which the topology lacks"
                )
        return list(map(self.topology.spelling, variants))
