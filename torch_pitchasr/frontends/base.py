"""The one class of front end. It runs its slots, and what it can do follows from their stages."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_pitchasr.dsp.boundary import FullPrecision, check_batch, full_precision, like_input
from torch_pitchasr.dsp.deltas import Deltas
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.gradients import tunable_settings
from torch_pitchasr.dsp.level import FULL_SCALE
from torch_pitchasr.dsp.mel import LOG_MEL_FLOOR, floored_log
from torch_pitchasr.dsp.memory import memory_of
from torch_pitchasr.dsp.padding import valid_steps, zero_padding
from torch_pitchasr.dsp.stage import describe
from torch_pitchasr.dsp.wiring import call
from torch_pitchasr.features.cepstra import Cepstra, MeanNormalization
from torch_pitchasr.features.pitch import PitchFeatures
from torch_pitchasr.features.rasta import Rasta
from torch_pitchasr.frontends import released
from torch_pitchasr.frontends.settings import Settings
from torch_pitchasr.frontends.slots import SLOTS, Plan
from torch_pitchasr.kernels.dispatch import definitions_only
from torch_pitchasr.masks.snr import oracle_mask
from torch_pitchasr.noise.vad import Activity
from torch_pitchasr.pitch.base import track_with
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


class Frontend(FullPrecision):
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
    ) -> None:
        super().__init__()
        self.name, self.framing, self.sample_rate = COMPOSED, framing, framing.sample_rate
        self.settings = Settings(**vars(framing), append_mask=append_mask)
        self.own_slots: set[str] = set()
        """The slots that the name and the settings do not account for."""
        self.fill(
            conditioning=conditioning,
            tracker=tracker,
            spectrum=spectrum,
            noise=noise,
            mask=mask,
            compensation=compensation,
            features=features,
        )
        self.register_load_state_dict_pre_hook(released.rename_keys)

    def fill(self, **stages: Any) -> None:
        """Put stages into slots, or None to empty them. Assigning to a slot does the same."""
        if "features" in stages:
            several = isinstance(stages["features"], Sequence | nn.ModuleList)
            stages["features"] = nn.ModuleList(
                stages["features"] if several else [stages["features"]]
            )
        held = {slot: self._modules.get(slot) for slot in SLOTS} | stages
        self.plan = Plan(held, self.framing, self.settings.append_mask)
        self._modules.update(held)
        self.own_slots |= stages.keys()
        self.__dict__.pop("_sizes", None)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in SLOTS:
            self.fill(**{name: value})
        elif name in released.moved_names(self):
            released.assign(self, name, value)
        else:
            super().__setattr__(name, value)

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            return released.attribute(self, name)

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
        noise = self._log(found["noise"]) if "noise" in found else None
        parts = found["observed" if self.has_mask and self.marginalizes else "log_spectrum"], mask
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
        if f0 is not None and self.tracker is not None:
            return found | {"track": adopt_track(f0, self.framing, frames, samples)}
        return found

    def complete(
        self, found: dict[str, Any], masked: bool = True, until: str = "features"
    ) -> dict[str, Any]:
        """``found``, and the results that it lacks of each stage up to the slot ``until``."""
        found = dict(found)
        with full_precision(found["samples"]):
            for slot in self.plan.masked if masked else self.plan.clean:
                if SLOTS[slot].gives[0] not in found:
                    self._run(slot, found)
                if slot == until:
                    break
        return found

    def _run(self, slot: str, found: dict[str, Any]) -> None:
        stage, samples, lengths = getattr(self, slot), found["samples"], found["sample_lengths"]
        if slot == "tracker":
            result: Any = track_with(stage, self.framing, samples, lengths)
        elif slot == "conditioning":
            result = stage(samples, lengths)
        elif slot == "features":
            gain = found.get("frame_gain")
            found["observed"] = found["log_spectrum"] = self._log(found["spectrum"], gain)
            if "compensated" in found:
                found["log_spectrum"] = self._log(found["compensated"], gain)
            streams = zip(stage, self.plan.stream_inputs, strict=True)
            result = [call(stream, inputs, found) for stream, inputs in streams]
        else:
            result = call(stage, self.plan.inputs[slot], found)
        several = isinstance(result, tuple) and slot != "tracker"
        found.update(
            zip(result._fields, result, strict=True)
            if several
            else [(SLOTS[slot].gives[0], result)]
        )
        if "audible" not in found:
            found["audible"] = valid_steps(self.framing.split(samples), found["lengths"])

    def _log(self, magnitude: Tensor, frame_gain: Tensor | None = None) -> Tensor:
        magnitude = magnitude if frame_gain is None else magnitude * frame_gain[..., None]
        return floored_log(magnitude, getattr(self.spectrum, "log_floor", LOG_MEL_FLOOR))

    def _output(self, found: dict[str, Any]) -> FrontendOutput:
        frames = None if found["sample_lengths"] is None else found["lengths"]
        mask = zero_padding(found["mask"], frames) if "mask" in found else None
        parts: Any = [*found["features"], mask] if self.settings.append_mask else found["features"]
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
    def look_ahead(self) -> int:
        """Frames past a frame that it depends on. It is an error if a stage is not causal."""
        return self.plan.look_ahead(self._modules)

    @property
    def memory(self) -> int | None:
        """Frames that its levels and means look back over, if it is causal."""
        return memory_of(self.framing, not self.plan.offline_stages)

    @property
    def steps(self) -> list[nn.Module]:
        """Those of the first stream."""
        return list(getattr(self.features[0], "steps", self.features[:1]))

    @property
    def floor(self) -> float | None:
        """The least value of the static features, if they form a spectrum that a mask can cover."""
        bounded = getattr(self.spectrum, "bounded", True)
        if bounded and all(isinstance(step, Deltas) for step in self.steps):
            return getattr(self.spectrum, "log_floor", LOG_MEL_FLOOR)
        return None

    @functools.cached_property
    def _sizes(self) -> tuple[int, ...]:
        """The channels of the spectrum and of each stream, from a run on a moment of silence."""
        like, modes = next(self.buffers(), torch.empty(0)), {m: m.training for m in self.modules()}
        with torch.no_grad(), definitions_only():  # Nothing is compiled for this.
            found = self.eval().begin(like.new_zeros(1, self.sample_rate // 4))
            found = self.complete(found, masked=False)
        for module, training in modes.items():
            module.training = training
        return tuple(part.shape[-1] for part in (found["spectrum"], *found["features"]))

    @property
    def n_features(self) -> int:
        return sum(self._sizes[0 if self.settings.append_mask else 1 :])

    @property
    def n_channels(self) -> int:
        """Of the spectrum and the mask."""
        return self._sizes[0]

    @property
    def n_statics(self) -> int:
        cepstra = [step.basis.shape[1] for step in self.steps if isinstance(step, Cepstra)]
        return cepstra[-1] if cepstra else self.n_channels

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
        found = {released.setting_at(self, path): t for path, t in tunable_settings(self).items()}
        return {name: tensor for name, tensor in found.items() if isinstance(tensor, nn.Parameter)}

    def describe(self) -> dict[str, Any]:
        """The arguments with which :func:`torch_pitchasr.frontend` builds this one again."""
        settings = dataclasses.asdict(self.settings)
        for path, now in tunable_settings(self).items():
            if (name := released.setting_at(self, path)) in settings:
                unchanged = now.equal(now.new_tensor(settings[name])) and not isinstance(
                    now, nn.Parameter
                )
                settings[name] = settings[name] if unchanged else now.tolist()
        stages = {slot: describe(getattr(self, slot)) for slot in SLOTS if slot in self.own_slots}
        return {"name": self.name, **settings, **stages}
