"""The one class of front end. It runs its slots, and what it can do follows from their stages."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_pitchasr import released
from torch_pitchasr.dsp.boundary import check_batch, full_precision, like_input
from torch_pitchasr.dsp.deltas import Deltas
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.gradients import tunable_settings
from torch_pitchasr.dsp.level import FULL_SCALE
from torch_pitchasr.dsp.mel import LOG_MEL_FLOOR, Logarithm
from torch_pitchasr.dsp.padding import zero_padding
from torch_pitchasr.dsp.stage import describe
from torch_pitchasr.dsp.stepping import Relay
from torch_pitchasr.dsp.steps import Steps
from torch_pitchasr.dsp.streamable import Streamable, needs_causal
from torch_pitchasr.dsp.submodule import Submodule, evaluating, with_every_parameter
from torch_pitchasr.dsp.timeline import memory_of
from torch_pitchasr.features.cepstra import Cepstra, MeanNormalization
from torch_pitchasr.features.pitch import PitchFeatures
from torch_pitchasr.features.rasta import Rasta
from torch_pitchasr.frontends import description
from torch_pitchasr.frontends.settings import Settings
from torch_pitchasr.frontends.slots import SLOTS, LogarithmWire, Plan
from torch_pitchasr.kernels.dispatch import definitions_only
from torch_pitchasr.masks.snr import oracle_mask
from torch_pitchasr.noise.vad import Activity
from torch_pitchasr.pitch.track import PitchTrack, adopt_track

COMPOSED = "composed"
"""The name of a front end that was put together from stages."""
_STEP_KINDS = {
    Cepstra: " cepstra",
    Rasta: " rasta",
    MeanNormalization: " mean",
    Deltas: "",
    PitchFeatures: "",
}


class FrontendOutput(NamedTuple):
    features: Tensor
    """``(batch, frames, channels)``, zero in the padding."""
    lengths: Tensor
    """``(batch,)`` in frames."""
    mask: Tensor | None = None
    """``(batch, frames, static channels)`` in [0, 1], from the front ends that estimate one."""


class Analysis(NamedTuple):
    """A front end's output, and what it found on the way."""

    features: Tensor
    lengths: Tensor
    log_spectrum: Tensor
    mask: Tensor | None = None
    log_noise: Tensor | None = None
    track: PitchTrack | None = None
    activity: Activity | None = None

    @property
    def output(self) -> FrontendOutput:
        return FrontendOutput(self.features, self.lengths, self.mask)


class FeatureStream(NamedTuple):
    size: int
    kind: str
    """The same in all front ends that give these features for clean speech, whatever their mask."""


@released.with_names(released.FRONTEND_NAMES)
class Frontend(Submodule, Streamable):
    """Waveforms to features, through a stage in each slot. Any module can be a stage.

    A stage's ``forward`` names what it needs of those before it: see docs/stages.md. ``features``
    is one stage or several, each of which is a stream of an HMM.

    >>> framing = pa.nn.Framing(8000)
    >>> mel = pa.nn.MelSpectrum(framing)
    >>> front = Frontend(
    ...     framing, pa.nn.Conditioning(framing), mel, pa.nn.Deltas(),
    ...     noise=pa.nn.EdgeNoise(mel), mask=pa.nn.SNRMask(),
    ... )
    >>> front(torch.randn(2, 8000)).mask.shape, front.n_features
    (torch.Size([2, 97, 23]), 46)
    """

    conditioning: Any
    tracker: Any
    spectrum: Any
    noise: Any
    mask: Any
    compensation: Any
    logarithm: Any
    features: Any

    def __init__(
        self,
        framing: Framing,
        conditioning: nn.Module,
        spectrum: nn.Module,
        features: nn.Module | Sequence[nn.Module],
        *,
        tracker: nn.Module | None = None,
        noise: nn.Module | None = None,
        mask: nn.Module | None = None,
        compensation: nn.Module | None = None,
        append_mask: bool = False,
        logarithm: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.name, self.framing, self.sample_rate = COMPOSED, framing, framing.sample_rate
        self.append_mask, self.given = append_mask, Settings(**vars(framing))
        """The settings that it was built with. ``settings`` has them as they are now."""
        self.own_slots: frozenset[str] = frozenset()
        """The slots that the name and the settings do not account for."""
        self.fill(
            conditioning=conditioning,
            tracker=tracker,
            spectrum=spectrum,
            noise=noise,
            mask=mask,
            compensation=compensation,
            logarithm=logarithm or Logarithm(),
            features=features,
        )

    def fill(self, **stages: Any) -> None:
        """Put stages into slots, or None to empty them. Assigning to a slot does the same."""
        if "features" in stages:
            several = isinstance(stages["features"], Sequence | nn.ModuleList)
            stages["features"] = nn.ModuleList(
                stages["features"] if several else [stages["features"]]
            )
        held = {slot: self._modules.get(slot) for slot in SLOTS} | stages
        plan = Plan(held, self.framing, self.append_mask)
        self._modules.update(held)
        self.own_slots = self.own_slots.union(stages)
        self._derived: dict[str, Any] = {"plan": plan, "planned for": self._plan_depends_on()}

    def __setattr__(self, name: str, value: Any) -> None:
        if name in SLOTS:
            self.fill(**{name: value})
        else:
            super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        """The same whatever it has been asked, and in every process, so that it hashes the same."""
        kept = {name: self._derived[name] for name in ("plan", "planned for")}
        return super().__getstate__() | {"_derived": kept, "own_slots": sorted(self.own_slots)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"own_slots": frozenset(state["own_slots"])})

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        released.rename_keys(self, state, prefix)
        super()._load_from_state_dict(state, prefix, *rest)

    def _plan_depends_on(self) -> list[Any]:
        return [self.append_mask, *(getattr(stream, "reads", None) for stream in self.features)]

    @property
    def plan(self) -> Plan:
        if self._derived["planned for"] != self._plan_depends_on():
            self.fill()
        return self._derived["plan"]

    @property
    def settings(self) -> Settings:
        return description.present_settings(self)

    def extra_repr(self) -> str:
        return f"{self.name!r}, sample_rate={self.sample_rate}"

    def forward(
        self,
        waveform: Tensor,
        lengths: Tensor | None = None,
        f0: Tensor | PitchTrack | None = None,
        *,
        sample_rate: int | None = None,
        memory: object = None,
    ) -> FrontendOutput:
        """Features of ``(batch, samples)`` floats in [-1, 1], with ``lengths`` in samples.

        Args:
            f0: Replaces the front end's own tracker: ``(batch, frames)`` in hertz with 0 for
                unvoiced, or a :class:`PitchTrack` on any times. Front ends without pitch ignore it.
            sample_rate: The audio's, to have it checked against the front end's.
            memory: Has no effect.
        """
        found = self.begin(waveform, lengths, f0, sample_rate)
        features, frames, mask = self._output(self.complete(found))
        if self.training and torch.is_grad_enabled():
            features = with_every_parameter(features, self)
            mask = None if mask is None else with_every_parameter(mask, self)
        return FrontendOutput(like_input(features, waveform), frames, mask)

    def analyze(
        self,
        waveform: Tensor,
        lengths: Tensor | None = None,
        f0: Tensor | PitchTrack | None = None,
        *,
        masked: bool = True,
        memory: object = None,
    ) -> Analysis:
        """``forward`` with the intermediate results. ``masked=False`` takes the speech as clean."""
        found = self.complete(self.begin(waveform, lengths, f0), masked)
        features, frames, mask = self._output(found)
        compensated = "log_spectrum" in found and not (self.has_mask and self.marginalizes)
        noise = None
        if "noise" in found:
            wire = LogarithmWire(self.logarithm, "noise", "log_noise")
            noise = wire(self.logarithm, found | {"frame_gain": None})["log_noise"]
        parts = found["log_spectrum" if compensated else "observed"], mask
        return Analysis(features, frames, *parts, noise, found.get("track"), found.get("activity"))

    def begin(
        self,
        waveform: Tensor,
        lengths: Tensor | None = None,
        f0: Tensor | PitchTrack | None = None,
        sample_rate: int | None = None,
    ) -> dict[str, Any]:
        """What is known of a batch before any stage has run."""
        samples, lengths = check_batch(waveform, lengths, self.framing, sample_rate)
        frames = self.framing.frame_lengths(samples, lengths)
        found = {"samples": samples, "sample_lengths": lengths, "lengths": frames}
        found["log_floor"] = self._spectrum_floor  # type: ignore[assignment]
        if f0 is not None and self.tracker is not None:
            return found | {"track": adopt_track(f0, self.framing, frames, samples)}
        return found

    def complete(
        self, found: dict[str, Any], masked: bool = True, until: str = "features"
    ) -> dict[str, Any]:
        """``found``, and the results that it lacks of each stage up to the slot ``until``."""
        found = dict(found)
        with full_precision(found["samples"]):
            for link in self.plan.masked if masked else self.plan.clean:
                if link.slot == "features":
                    found.setdefault("log_spectrum", found["observed"])
                if link.wire.gives not in found:
                    found.update(link.wire(link.stage(self._modules), found))
                if link.slot == until != "features":
                    break
        return found

    def check_causal(self) -> None:
        if offline := self.plan.offline_stages(self._modules):
            raise needs_causal(self.name, offline[0])

    def _frames_of(self, samples: Tensor, time: Steps) -> FrontendOutput:
        lengths = torch.full_like(time.step.position, time.step.frames)
        given = {"samples": samples, "lengths": lengths, "log_floor": self._spectrum_floor}
        relay = Relay(given, time)
        for link in self.plan.masked:
            if link.slot == "features" and "log_spectrum" not in relay.values:
                relay.values["log_spectrum"] = relay.values["observed"]
                relay.delays["log_spectrum"] = relay.delays["observed"]
            relay.run(link.key, link.stage(self._modules), link.wire)
        delay = max(relay.delays.values())
        outputs = relay.aligned("output", ["mask", *(s.key for s in self.plan.streams)], delay)
        found = {name: time.later(delay).masked(value) for name, value in outputs.items()}
        return self._output(found | {"lengths": lengths})

    def _output(self, found: dict[str, Any]) -> FrontendOutput:
        frames = None if found.get("sample_lengths") is None else found["lengths"]
        mask = zero_padding(found["mask"], frames) if "mask" in found else None
        parts = [found[link.key] for link in self.plan.streams] + [mask] * self.append_mask
        features = torch.cat(parts, -1) if len(parts) > 1 else parts[0]
        return FrontendOutput(zero_padding(features, frames), found["lengths"], mask)

    def oracle_mask(self, speech: Tensor, noise: Tensor, threshold: float = 0.0) -> Tensor:
        """The mask that knowing both parts of a mixture gives: an upper bound for estimates."""
        return oracle_mask(self.plain_magnitudes(speech), self.plain_magnitudes(noise), threshold)

    def plain_magnitudes(self, waveform: Tensor) -> Tensor:
        """The magnitude in each channel, on the 16-bit scale and without any estimate's help."""
        filtered = getattr(self.conditioning, "filtered", torch.clone)(FULL_SCALE * waveform)
        return getattr(self.spectrum, "plain", self.spectrum)(filtered)

    @property
    def has_mask(self) -> bool:
        return self.mask is not None

    @property
    def marginalizes(self) -> bool:
        """Whether a decoder should apply the mask, or the features have had it applied already."""
        return not self.plan.streams_under_mask[0]

    @property
    def mask_shapes_features(self) -> bool:
        return any(self.plan.streams_under_mask)

    @property
    def pitch_shapes_features(self) -> bool:
        return self.plan.clean_needs_pitch

    @property
    def look_ahead(self) -> int:  # type: ignore[override]
        """Frames past a frame that it depends on. It is an error if a stage is not causal."""
        return self.plan.look_ahead(self._modules)

    @property
    def memory(self) -> int | None:
        """Frames that its levels and means look back over, if it is causal."""
        return memory_of(self.framing, not self.plan.offline_stages(self._modules))

    @property
    def steps(self) -> list[nn.Module]:
        """Those of the first stream."""
        return list(getattr(self.features[0], "steps", self.features[:1]))

    @property
    def floor(self) -> float | None:
        """The least value of the static features, if they form a spectrum that a mask can cover."""
        bounded = getattr(self.spectrum, "bounded", True) and isinstance(self.logarithm, Logarithm)
        if bounded and all(isinstance(step, Deltas) for step in self.steps):
            return self._spectrum_floor if self.logarithm.floor is None else self.logarithm.floor
        return None

    @property
    def _spectrum_floor(self) -> float:
        return getattr(self.spectrum, "log_floor", LOG_MEL_FLOOR)

    @property
    def _sizes(self) -> tuple[int, ...]:
        revisions = [getattr(part, "revision", 0) for part in self.features.modules()]
        if self._derived.get("measured at") != revisions:
            self._derived |= {"sizes": self._measured_sizes(), "measured at": revisions}
        return self._derived["sizes"]

    def _measured_sizes(self) -> tuple[int, ...]:
        """The channels of the spectrum and of each stream, from a run on a moment of silence."""
        like = next(self.buffers(), torch.empty(0))
        with torch.no_grad(), evaluating(self), definitions_only():  # Nothing is compiled for this.
            found = self.begin(like.new_zeros(1, self.sample_rate // 4))
            found = self.complete(found, masked=False)
        return tuple(
            found[name].shape[-1] for name in ("spectrum", *(s.key for s in self.plan.streams))
        )

    @property
    def n_features(self) -> int:
        return sum(self._sizes[0 if self.append_mask else 1 :])

    @property
    def n_channels(self) -> int:
        """Of the spectrum and the mask."""
        return self._sizes[0]

    @property
    def cepstral_basis(self) -> Tensor | None:
        """``(channels, cepstra)``, if the first stream is of cepstra."""
        return next((step.basis for step in self.steps[::-1] if isinstance(step, Cepstra)), None)

    @property
    def n_statics(self) -> int:
        return self.n_channels if (basis := self.cepstral_basis) is None else basis.shape[1]

    @property
    def streams(self) -> tuple[FeatureStream, ...]:
        """How the features divide into the streams of an HMM."""
        source = getattr(self.spectrum, "kind", None)
        source = self.name if source is None or self.pitch_shapes_features else source

        def kind(stream: nn.Module) -> str:
            steps = (
                _STEP_KINDS.get(type(s), f" {type(s).__name__}")
                for s in getattr(stream, "steps", [stream])
            )
            return getattr(stream, "kind", None) or source + "".join(steps)

        return tuple(map(FeatureStream, self._sizes[1:], map(kind, self.features)))

    def tunables(self) -> dict[str, nn.Parameter]:
        """The parameters that ``learnable=True`` made, by the name of their setting."""
        found = {
            description.setting_at(self, path): t for path, t in tunable_settings(self).items()
        }
        return {name: tensor for name, tensor in found.items() if isinstance(tensor, nn.Parameter)}

    def describe(self) -> dict[str, Any]:
        """The arguments with which :func:`torch_pitchasr.frontend` builds this one again."""
        stages = {slot: describe(getattr(self, slot)) for slot in SLOTS if slot in self.own_slots}
        changes = description.further_changes(self)
        settings = dataclasses.asdict(self.settings) | stages
        return {"name": self.name, **settings, **({"changes": changes} if changes else {})}
