"""HTK model definitions in text form, with diagonal covariances."""

import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_pitchasr.hmm.model import HMM, Stream
from torch_pitchasr.io.atomic import write_text
from torch_pitchasr.io.text import read_text
from torch_pitchasr.io.transcripts import htk_quote, htk_unquote
from torch_pitchasr.search.hmm_topology import PAUSE, SILENCE, Unit

_OUR_NAMES = {"sil": SILENCE, "sp": PAUSE}
_KINDS = r"<(LPC|LPREFC|LPCEPSTRA|LPDELCEP|MFCC|FBANK|MELSPEC|USER|PLP)(_\w)*>"
MAX_COUNT = 4096
"""For the states of a model, the components of a mixture and the channels of a vector."""
_MAX_PARAMETERS = 1 << 28


class _Gaussian(NamedTuple):
    mean: Tensor
    variance: Tensor


class _State(NamedTuple):
    streams: list[list[tuple[float, _Gaussian]]]
    weights: list[float] | None


def read_htk_models(paths: Sequence[str | Path]) -> tuple[HMM, str]:
    """The models in these files, such as ``macros`` and ``hmmdefs``, and their parameter kind.

    Each model is a word, named in lower case, except ``sil`` and ``sp``.
    """
    parser = _Parser()
    try:
        for path in paths:
            parser.read(Path(path))
        return parser.build(), parser.kind
    except _Malformed as error:
        raise ValueError(f"{parser.path}: {error}") from error


class _Malformed(Exception):
    pass


class _Parser:
    def __init__(self) -> None:
        self.path = Path()
        self.tokens: list[str] = []
        self.kind = "USER"
        self.n_streams = 1
        self.macros: dict[tuple[str, str], Any] = {}
        self.models: dict[str, tuple[list[_State], Tensor]] = {}

    def read(self, path: Path) -> None:
        self.path = path
        tokens = re.findall(r'"(?:\\.|[^"\\\n])*"|<[^<>\s]*>|~\w|[^\s<]+|<', read_text(path))
        self.tokens = [token.upper() if token[0] == "<" else token for token in reversed(tokens)]
        readers = {
            "~s": self.state,
            "~t": self.transitions,
            "~m": self.gaussian,
            "~u": self.mean,
            "~v": self.variance,
        }
        while self.tokens:
            if self.accept("~o"):
                self.options()
            elif self.accept("~h"):
                self.model(htk_unquote(self.take()))
            elif self.tokens[-1] == "<BEGINHMM>":
                self.model(path.stem)
            elif (macro := self.take()) in readers:
                name = htk_unquote(self.take())
                self.macros[macro, name] = readers[macro]()
            else:
                raise _Malformed(f"{macro[:40]!r} is not supported in a text model definition")

    def take(self) -> str:
        if not self.tokens:
            raise _Malformed("the file ends in the middle of a definition")
        return self.tokens.pop()

    def accept(self, token: str) -> bool:
        return bool(self.tokens and self.tokens[-1] == token and self.tokens.pop())

    def expect(self, token: str) -> None:
        if (found := self.take()) != token:
            raise _Malformed(f"expected {token}, found {found[:40]!r}")

    def number(self) -> float:
        token = self.take()
        try:
            if abs(value := float(token)) < 1e38:
                return value
        except ValueError:
            pass
        raise _Malformed(f"expected a number, found {token[:40]!r}")

    def count(self) -> int:
        if not (value := self.number()).is_integer() or not 1 <= value <= MAX_COUNT:
            raise _Malformed(f"expected a count from 1 to {MAX_COUNT}, found {value:g}")
        return int(value)

    def numbers(self, count: int) -> Tensor:
        return torch.tensor([self.number() for _ in range(count)])

    def shared(self, macro: str, read: Callable[[], Any]) -> Any:
        """A part that is either spelled out or a reference to a macro."""
        if not self.accept(macro):
            return read()
        name = htk_unquote(self.take())
        if (macro, name) not in self.macros:
            raise _Malformed(f"the macro {macro} {name!r} is not defined; pass its file first")
        return self.macros[macro, name]

    def options(self) -> None:
        while self.tokens:
            if self.accept("<STREAMINFO>"):
                self.n_streams = self.count()
                self.numbers(self.n_streams)
            elif self.accept("<VECSIZE>") or self.accept("<HMMSETID>"):
                self.take()
            elif re.fullmatch(_KINDS, self.tokens[-1]):
                self.kind = self.take()[1:-1]
            elif not (self.accept("<NULLD>") or self.accept("<DIAGC>")):
                return

    def mean(self) -> Tensor:
        self.expect("<MEAN>")
        return self.numbers(self.count())

    def variance(self) -> Tensor:
        self.expect("<VARIANCE>")
        if not ((variance := self.numbers(self.count())) > 0).all():
            raise _Malformed("a variance is not positive")
        return variance

    def gaussian(self) -> _Gaussian:
        gaussian = _Gaussian(self.shared("~u", self.mean), self.shared("~v", self.variance))
        if self.accept("<GCONST>"):
            self.number()
        return gaussian

    def state(self) -> _State:
        if self.accept("<NUMMIXES>"):
            self.numbers(self.n_streams)
        weights = self.numbers(self.count()).tolist() if self.accept("<SWEIGHTS>") else None
        streams = []
        for _ in range(self.n_streams):
            if self.accept("<STREAM>"):
                self.count()
            components = []
            while self.accept("<MIXTURE>"):
                self.count()
                components.append((self.number(), self.shared("~m", self.gaussian)))
            streams.append(components or [(1.0, self.shared("~m", self.gaussian))])
            if min(w for w, _ in streams[-1]) < 0 or max(w for w, _ in streams[-1]) < 1e-30:
                raise _Malformed("a mixture's weights are negative or all zero")
        return _State(streams, weights)

    def transitions(self) -> Tensor:
        self.expect("<TRANSP>")
        size = self.count()
        table = self.numbers(size * size).view(size, size)
        if (table < 0).any() or table[:, 0].any() or table[-1].any():
            raise _Malformed("a transition is negative, enters the entry or leaves the exit")
        return table

    def model(self, name: str) -> None:
        self.expect("<BEGINHMM>")
        self.options()
        self.expect("<NUMSTATES>")
        size = self.count()
        self.options()
        states = []
        for index in range(2, size):
            self.expect("<STATE>")
            self.expect(str(index))
            states.append(self.shared("~s", self.state))
        transitions = self.shared("~t", self.transitions)
        self.expect("<ENDHMM>")
        name = _OUR_NAMES.get(name.lower(), name.lower())
        if not states or len(transitions) != size or name in self.models:
            raise _Malformed(f"{name!r} is defined twice, or its states and transitions disagree")
        self.models[name] = states, transitions

    def build(self) -> HMM:
        if SILENCE not in self.models:
            raise _Malformed('no model is called "sil", which every grammar here needs')
        states = list({id(s): s for tied, _ in self.models.values() for s in tied}.values())
        index = {id(state): i for i, state in enumerate(states)}
        units = [Unit(n, tuple(index[id(s)] for s in tied)) for n, (tied, _) in self.models.items()]
        weights = states[0].weights or [1.0] * self.n_streams
        if any(len(s.streams) != len(weights) or (s.weights or weights) != weights for s in states):
            raise _Malformed("streams or their weights differ between states")
        streams = [
            Stream(len(states[0].streams[k][0][1].mean), max(len(s.streams[k]) for s in states), w)
            for k, w in enumerate(weights)
        ]
        largest = max(len(table) for _, table in self.models.values())
        sizes = [len(states) * s.n_channels * s.n_mixtures for s in streams]
        if max(*sizes, len(units) * largest**2) > _MAX_PARAMETERS:
            raise _Malformed(f"the models hold more than {_MAX_PARAMETERS} parameters")
        hmm = HMM(units, streams)
        hmm.log_transitions.data.fill_(-math.inf)
        for row, (_, table) in zip(hmm.log_transitions.data, self.models.values(), strict=True):
            row[: len(table), : len(table)] = table.log()
        for k, mixtures in enumerate(hmm.stream_mixtures()):
            for i, state in enumerate(states):
                for m, (weight, (mean, variance)) in enumerate(state.streams[k]):
                    if not len(mean) == len(variance) == mixtures.n_channels:
                        raise _Malformed("means and variances differ in size")
                    mixtures.log_weights.data[i, m] = math.log(weight) if weight else -math.inf
                    mixtures.means.data[i, m] = mean
                    mixtures.log_variances.data[i, m] = variance.log()
        return hmm


def write_htk_models(path: str | Path, hmm: HMM) -> None:
    """One master macro file of kind USER, which matches the HTK features that we write."""
    sizes = [stream.n_channels for stream in hmm.streams]
    lines = [
        "~o",
        f"<STREAMINFO> {len(sizes)} {_row(sizes)}",
        f"<VECSIZE> {sum(sizes)}<NULLD><USER><DIAGC>",
    ]
    for state in range(hmm.n_states):
        lines += [f'~s "state{state}"', *_state_lines(hmm, state)]
    their_names = {ours: theirs for theirs, ours in _OUR_NAMES.items()}
    for unit, transitions in zip(hmm.units, hmm.log_transitions.detach().exp(), strict=True):
        size = len(unit.states) + 2
        lines += [
            f"~h {htk_quote(their_names.get(unit.name, unit.name))}",
            "<BEGINHMM>",
            f"<NUMSTATES> {size}",
        ]
        lines += [f'<STATE> {i}\n~s "state{state}"' for i, state in enumerate(unit.states, 2)]
        lines += [f"<TRANSP> {size}", *map(_row, transitions[:size, :size].tolist()), "<ENDHMM>"]
    write_text(path, "\n".join(lines) + "\n")


def _state_lines(hmm: HMM, state: int) -> list[str]:
    present = [
        m.log_weights[state].isfinite().nonzero()[:, 0].tolist() for m in hmm.stream_mixtures()
    ]
    lines = [f"<NUMMIXES> {_row([len(indices) for indices in present])}"]
    lines.append(f"<SWEIGHTS> {len(present)} {_row([stream.weight for stream in hmm.streams])}")
    for stream, (mixtures, indices) in enumerate(
        zip(hmm.stream_mixtures(), present, strict=True), 1
    ):
        lines.append(f"<STREAM> {stream}")
        for number, m in enumerate(indices, 1):
            lines.append(f"<MIXTURE> {number} {mixtures.log_weights[state, m].exp().item():.9g}")
            lines += [f"<MEAN> {mixtures.n_channels}", _row(mixtures.means[state, m].tolist())]
            variances = mixtures.log_variances[state, m].exp().tolist()
            lines += [f"<VARIANCE> {mixtures.n_channels}", _row(variances)]
    return lines


def _row(values: Sequence[float]) -> str:
    return " ".join(f"{value:.9g}" for value in values)
