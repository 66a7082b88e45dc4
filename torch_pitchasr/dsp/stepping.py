"""Wired stages in one step of a stream, whichever way each of them remembers."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.padding import over_channels
from torch_pitchasr.dsp.steps import Steps
from torch_pitchasr.dsp.timeline import map_frames
from torch_pitchasr.dsp.wiring import Values, Wire, declared

_OF_SAMPLES, _WITHOUT_TIME = ("samples", "waveform"), ("filters", "gain", "lengths", "log_floor")
UNDECLARED_LOOK_BACK = 64
"""Frames that a stage is given which says only how far it looks ahead."""


def look_back_of(stage: nn.Module) -> int:
    frames = declared(stage, "look_back")
    return UNDECLARED_LOOK_BACK if frames is None else frames


class Relay:
    """The values of a step, each with the frames by which it lags behind the step's ``time``."""

    def __init__(self, values: Values, time: Steps) -> None:
        self.values, self.time = dict(values), time
        self.delays: dict[str, int] = defaultdict(int)

    def aligned(self, key: str, names: list[str], delay: int) -> dict[str, Any]:
        """Those of the values that are there, all held until they lag by ``delay``."""
        found = {}
        for name in (name for name in names if name in self.values):
            value, wait = self.values[name], delay - self.delays[name]
            if name in _OF_SAMPLES:
                value = self.time.held_samples(f"{key}.{name}", value, wait)
            elif name not in _WITHOUT_TIME:
                value = self.time.held(f"{key}.{name}", value, wait)
            found[name] = value
        return found

    def run(self, key: str, stage: nn.Module, wire: Wire) -> None:
        delay = max(self.delays[name] for name in wire.inputs)
        inputs = self.aligned(f"{key}.inputs", wire.inputs, delay)
        results = run_step(stage, wire, inputs, self.time.later(delay).within(key))
        self.values.update(results)
        self.delays.update(dict.fromkeys(results, delay + getattr(stage, "look_ahead", 0)))


def run_step(stage: Any, wire: Wire, inputs: Values, time: Steps) -> Values:
    if wire.takes_time:
        return wire(stage, inputs, time)
    if hasattr(stage, "initial_state"):
        return _with_own_state(stage, wire, inputs, time)
    if stage.look_ahead or look_back_of(stage):
        return _in_windows(stage, wire, inputs, time)
    return wire(stage, inputs)


def _changed(
    values: Values, on_frames: Callable[..., Tensor], on_samples: Callable[..., Tensor]
) -> Values:
    """Each function takes a name and a tensor."""
    changed = dict(values)
    for name, value in values.items():
        if name in _OF_SAMPLES:
            changed[name] = on_samples(name, value)
        elif name not in _WITHOUT_TIME:
            changed[name] = map_frames(lambda n, x, name=name: on_frames(f"{name}.{n}", x), value)
    return changed


def frames_of(values: Values, rows: Any, first: int, stop: int, framing: Framing) -> Values:
    """Some frames of some rows, as if they were whole recordings."""
    hop = framing.hop_length
    samples = slice(first * hop, (stop - 1) * hop + framing.frame_length)
    cut = dict(_changed(values, lambda _, x: x[rows, first:stop], lambda _, x: x[rows, samples]))
    for name, value in cut.items():
        if name == "lengths":
            cut[name] = torch.full_like(value[rows], stop - first)
        elif name == "track":
            times = framing.times(stop - first, value.f0.device)
            lengths = torch.full_like(value.lengths[rows], stop - first)
            cut[name] = value._replace(times=times, lengths=lengths)
        elif name == "gain":
            cut[name] = value[rows]
    return cut


def _stretches(time: Steps, size: int) -> Iterator[tuple[list[int], int, int]]:
    """Rows that share the part of ``size`` frames that lies inside their recordings."""
    starts = time.first[:, 0].tolist()
    unended = [size + max(start, 0) for start in starts]
    ends = unended if time.lengths is None else time.lengths.tolist()
    by_stretch = defaultdict(list)
    for row, (start, end) in enumerate(zip(starts, ends, strict=True)):
        by_stretch[max(0, -start), min(size, end - start)].append(row)
    return ((rows, *stretch) for stretch, rows in by_stretch.items())


def _gathered(parts: list[tuple[list[int], int, Values]], time: Steps, skipped: int) -> Values:
    """The step's frames from results for some rows each, which start at different frames."""
    order = torch.tensor([row for rows, _, _ in parts for row in rows]).argsort().tolist()
    framing, frames, placed = time.framing, time.step.frames, defaultdict(list)

    def place(lead: int, size: int, name: str, part: Tensor) -> Tensor:
        margins = (0, 0) * (part.dim() - 2) + (max(lead, 0), size + max(-lead, 0))
        placed[name].append(pad(part, margins).narrow(1, max(-lead, 0), size))
        return part

    span = (frames - 1) * framing.hop_length + framing.frame_length
    for _, first, results in parts:
        lead = first - skipped
        on_samples = partial(place, lead * framing.hop_length, span)
        _changed(results, partial(place, lead, frames), on_samples)

    def joined(name: str, _part: Tensor) -> Tensor:
        return torch.cat(placed[name])[order]

    return _changed(parts[0][2], joined, joined)


def _in_windows(stage: Any, wire: Wire, inputs: Values, time: Steps) -> Values:
    """Its ``forward`` on all the frames that it says it looks at, as far as they exist."""
    reach, hop = look_back_of(stage) + stage.look_ahead, time.framing.hop_length
    windows = _changed(
        inputs,
        lambda name, part: time.joined(name, part, reach),
        lambda name, part: time.joined(name, part, reach, hop),
    )
    parts = []
    for rows, first, stop in _stretches(time.later(reach), reach + time.step.frames):
        first, stop = (first, stop) if first < stop else (0, reach + time.step.frames)
        given = frames_of(windows, rows, first, stop, time.framing)
        parts.append((rows, first, wire(stage, given)))
    return _gathered(parts, time, look_back_of(stage))


def _with_own_state(stage: Any, wire: Wire, inputs: Values, time: Steps) -> Values:
    """Its ``step`` on the frames that exist. A recording's first meets its ``initial_state``."""
    fresh, state, parts = time.first[:, 0] <= 0, {}, []
    for name, initial in stage.initial_state(len(fresh)).items():
        initial = initial.to(fresh.device)
        kept = time.step.state.get(time.prefix + name, initial)
        state[name] = torch.where(over_channels(fresh, initial), initial, kept)
    for rows, first, stop in _stretches(time, time.step.frames):
        first, stop = (first, stop) if first < stop else (0, time.step.frames)
        own = {name: value[rows] for name, value in state.items()}
        given = frames_of(inputs, rows, first, stop, time.framing)
        result, own = wire.call(stage.step, given, {"state": own})
        parts.append((rows, first, wire.named(result)))
        index = torch.tensor(rows, device=fresh.device)
        for name, value in own.items():
            state[name] = state[name].to(value.dtype).index_copy(0, index, value)
    for name, value in state.items():
        time.keep(name, value)
    return _gathered(parts, time, 0)
