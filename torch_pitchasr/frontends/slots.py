"""The slots of a front end, what each one gives, and which of them a result depends on."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

from torch import nn

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.padding import valid_steps
from torch_pitchasr.dsp.timeline import Timeline
from torch_pitchasr.dsp.wiring import Values, Wire, takes_time
from torch_pitchasr.pitch.base import TrackerWire


class Slot(NamedTuple):
    takes: str
    """What its stage's first parameter is given."""
    gives: tuple[str, ...]
    """What its stage returns: the first as a tensor, or any of them in a named tuple."""


SLOTS = {
    "conditioning": Slot("samples", ("waveform", "audible")),
    "tracker": Slot("samples", ("track",)),
    "spectrum": Slot("waveform", ("spectrum", "bins", "filters", "outputs")),
    "noise": Slot("spectrum", ("noise", "extrapolated", "activity")),
    "mask": Slot("spectrum", ("mask", "speech_share")),
    "compensation": Slot("spectrum", ("compensated",)),
    "logarithm": Slot("spectrum", ("observed", "log_spectrum")),
    "features": Slot("log_spectrum", ("features",)),
}
_ALWAYS_FILLED = ("conditioning", "spectrum", "logarithm", "features")


class _ConditioningWire(Wire):
    """It is given the samples and their lengths. Unless it says otherwise, all are audible."""

    def __init__(self, stage: nn.Module, framing: Framing) -> None:
        self.first, self.keywords, self.gives = "samples", ["lengths"], "waveform"
        self.framing, self.takes_time = framing, takes_time(stage)

    def call(self, function: Any, values: Values, further: Values) -> Any:
        return function(values["samples"], values.get("sample_lengths"), **further)

    def __call__(self, stage: nn.Module, values: Values, time: Timeline | None = None) -> Values:
        results = dict(super().__call__(stage, values, time))
        if "audible" not in results:
            results["audible"] = valid_steps(
                self.framing.split(values["samples"]), values["lengths"]
            )
        return results


class LogarithmWire(Wire):
    """It is given the magnitudes ``of``, at the level that a causal conditioning left to apply."""

    def __init__(self, stage: nn.Module, of: str, gives: str) -> None:
        super().__init__(stage, of, ("lengths", "audible", "log_floor"), gives)
        self.first = of

    @property
    def inputs(self) -> list[str]:
        return [*super().inputs, "frame_gain"]

    def call(self, function: Any, values: Values, further: Values) -> Any:
        if (gain := values.get("frame_gain")) is not None:
            values = {**values, self.first: values[self.first] * gain[..., None]}
        return super().call(function, values, further)


class Link(NamedTuple):
    """One call of a stage."""

    slot: str
    wire: Wire
    stream: int | None = None
    """Which of the features' stages it is."""

    @property
    def key(self) -> str:
        return self.wire.gives if self.slot in ("logarithm", "features") else self.slot

    def stage(self, stages: Mapping[str, Any]) -> Any:
        return stages[self.slot] if self.stream is None else stages[self.slot][self.stream]


class Plan:
    """The calls that give the features: all if ``masked``, and fewer if ``clean``."""

    def __init__(self, stages: Mapping[str, Any], framing: Framing, append_mask: bool) -> None:
        _check(stages, framing, append_mask)
        self.source: dict[str, Link | None] = dict.fromkeys(
            ("samples", "sample_lengths", "lengths")
        )
        self.masked: list[Link] = []
        for slot in (slot for slot in list(SLOTS)[:-2] if stages[slot] is not None):
            self._add(
                Link(slot, _wire(slot, stages[slot], framing, self.source)), SLOTS[slot].gives
            )
        logarithm = stages["logarithm"]
        observed = Link("logarithm", LogarithmWire(logarithm, "spectrum", "observed"))
        self._add(observed, ["observed", "log_spectrum"])
        if "compensated" in self.source:
            wire = LogarithmWire(logarithm, "compensated", "log_spectrum")
            self._add(Link("logarithm", wire), ["log_spectrum"])
        self.streams = [
            Link("features", Wire(stage, "log_spectrum", self.source, f"features.{number}"), number)
            for number, stage in enumerate(stages["features"])
        ]
        self.masked += self.streams
        self.streams_under_mask = [_has("mask", self._behind(s.wire.inputs)) for s in self.streams]
        # Clean speech has nothing for a mask to compensate.
        compensated = self._behind(["log_spectrum"])
        read = ["waveform", "observed", *(n for link in self.streams for n in link.wire.inputs)]
        if _has("mask", compensated):
            read = [name for name in read if name not in ("log_spectrum", "compensated")]
        clean = self._behind(read)
        self.clean_needs_pitch = _has("tracker", clean)
        self.clean = [
            link for link in self.masked if append_mask or link in [*clean, *self.streams]
        ]

    def _add(self, link: Link, gives: Iterable[str]) -> None:
        self.masked.append(link)
        self.source |= dict.fromkeys(gives, link)

    def _behind(self, names: Iterable[str]) -> list[Link]:
        """Every call that has a part in these values."""
        links = list(dict.fromkeys(link for name in names if (link := self.source.get(name))))
        return links + [earlier for link in links for earlier in self._behind(link.wire.inputs)]

    def offline_stages(self, stages: Mapping[str, Any]) -> list[str]:
        held = (link.stage(stages) for link in self.masked)
        return [
            type(stage).__name__ for stage in held if getattr(stage, "look_ahead", None) is None
        ]

    def look_ahead(self, stages: Mapping[str, Any]) -> int:
        if offline := self.offline_stages(stages):
            raise ValueError(f"{offline[0]} needs the whole recording")
        waits: dict[Link | None, int] = {None: 0}
        for link in self.masked:
            before = max(waits[self.source.get(name)] for name in link.wire.inputs)
            waits[link] = before + link.stage(stages).look_ahead
        return max(waits.values())


def _has(slot: str, links: Iterable[Link]) -> bool:
    return any(link.slot == slot for link in links)


def _wire(slot: str, stage: nn.Module, framing: Framing, available: Collection[str]) -> Wire:
    if slot == "conditioning":
        return _ConditioningWire(stage, framing)
    if slot == "tracker":
        return TrackerWire(stage, framing)
    return Wire(stage, SLOTS[slot].takes, available, SLOTS[slot].gives[0])


def _check(stages: Mapping[str, Any], framing: Framing, append_mask: bool) -> None:
    for slot, stage in stages.items():
        if stage is None and slot not in _ALWAYS_FILLED:
            continue
        if not isinstance(stage, nn.Module) or (slot == "features" and not len(stage)):  # type: ignore[arg-type]
            raise ValueError(f"the {slot} slot takes a torch.nn.Module, not {stage!r}")
        its = getattr(stage, "framing", framing)
        # A track on other frames is moved to ours.
        if its != framing and (slot != "tracker" or its.sample_rate != framing.sample_rate):
            raise ValueError(f"the {slot} has {its}, and the front end {framing}")
    if append_mask and stages["mask"] is None:
        raise ValueError("this front end has no mask to append")
