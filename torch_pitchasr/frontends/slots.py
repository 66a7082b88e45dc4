"""The slots of a front end, what each one gives, and which of them a result depends on."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from torch import nn

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.wiring import inputs_of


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
    "features": Slot("log_spectrum", ("features",)),
}


class Plan:
    """What each stage is given, and the slots to run: all if ``masked``, and fewer if ``clean``."""

    def __init__(self, stages: Mapping[str, Any], framing: Framing, append_mask: bool) -> None:
        self.masked = [slot for slot in SLOTS if stages[slot] is not None]
        _check(stages, framing, append_mask)
        self.source: dict[str, str | None] = dict.fromkeys(("samples", "lengths"))
        self.inputs = {}
        for slot in self.masked[:-1]:
            wired = slot not in ("conditioning", "tracker")
            self.inputs[slot] = (
                inputs_of(stages[slot], SLOTS[slot].takes, self.source) if wired else {}
            )
            self.source |= dict.fromkeys(SLOTS[slot].gives, slot)
        self.source["observed"] = "spectrum"
        self.source["log_spectrum"] = self.source.get("compensated", "spectrum")
        self.stream_inputs = [inputs_of(s, "log_spectrum", self.source) for s in stages["features"]]
        needs = [self._behind(inputs.values()) for inputs in self.stream_inputs]
        self.streams_under_mask = ["mask" in slots for slots in needs]
        # Clean speech has nothing for a mask to compensate.
        skipped = self.source["log_spectrum"] if "mask" in self._behind(["log_spectrum"]) else None
        read = [name for inputs in self.stream_inputs for name in inputs.values()]
        clean = self._behind(
            ["waveform", "spectrum", *(n for n in read if self.source[n] != skipped)]
        )
        self.clean_needs_pitch = "tracker" in clean
        self.clean = [s for s in self.masked if append_mask or s in clean or s == "features"]
        held = [stages[slot] for slot in self.masked[:-1]] + list(stages["features"])
        self.offline_stages = [
            type(s).__name__ for s in held if getattr(s, "look_ahead", None) is None
        ]

    def _behind(self, names: Iterable[str]) -> set[str]:
        """Every slot that has a part in these values."""
        slots = {slot for name in names if (slot := self.source[name])}
        return slots.union(*(self._behind(self.inputs[slot].values()) for slot in slots))

    def look_ahead(self, stages: Mapping[str, Any]) -> int:
        if self.offline_stages:
            raise ValueError(f"{self.offline_stages[0]} needs the whole recording")
        waits: dict[str | None, int] = {None: 0}

        def wait(stage: Any, inputs: Mapping[str, str]) -> int:
            return stage.look_ahead + max(
                (waits[self.source[n]] for n in inputs.values()), default=0
            )

        for slot, inputs in self.inputs.items():
            waits[slot] = wait(stages[slot], inputs)
        return max(*waits.values(), *map(wait, stages["features"], self.stream_inputs))


def _check(stages: Mapping[str, Any], framing: Framing, append_mask: bool) -> None:
    for slot, stage in stages.items():
        if stage is None and slot not in ("conditioning", "spectrum", "features"):
            continue
        if not isinstance(stage, nn.Module) or (slot == "features" and not len(stage)):  # type: ignore[arg-type]
            raise ValueError(f"the {slot} slot takes a torch.nn.Module, not {stage!r}")
        its = getattr(stage, "framing", framing)
        # A track on other frames is moved to ours.
        if its != framing and (slot != "tracker" or its.sample_rate != framing.sample_rate):
            raise ValueError(f"the {slot} has {its}, and the front end {framing}")
    if append_mask and stages["mask"] is None:
        raise ValueError("this front end has no mask to append")
