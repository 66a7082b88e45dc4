"""The one division of a waveform into frames that all stages share."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad


@dataclass(frozen=True)
class Framing:
    """Frames of ``frame_duration`` seconds every ``hop_duration``. Only whole frames count.

    With ``center``, frame t lies around sample ``t * hop`` as in ``torch.stft``, and each whole
    hop has a frame, as in Whisper. The audio is then mirrored at its start, and followed by zeros.

    >>> Framing(8000).count(torch.tensor([255, 256, 8000]))
    tensor([ 0,  1, 97])
    >>> Framing(8000, center=True).count(torch.tensor([8000]))
    tensor([100])
    """

    sample_rate: int
    frame_duration: float = 0.032
    hop_duration: float = 0.010
    center: bool = False

    def __post_init__(self) -> None:
        if not self.frame_length >= self.hop_length >= 1:
            raise ValueError(f"{self} needs a hop of at least one sample and at most one frame")

    @property
    def frame_length(self) -> int:
        return self.samples(self.frame_duration)

    @property
    def hop_length(self) -> int:
        return self.samples(self.hop_duration)

    @property
    def true(self) -> "Framing":
        """With the durations that its whole samples have. At 22,050 Hz a hop is not 10 ms."""
        return Framing(
            self.sample_rate,
            self.frame_length / self.sample_rate,
            self.hop_length / self.sample_rate,
            self.center,
        )

    @property
    def overhang(self) -> int:
        """The samples by which the first frame reaches before the audio."""
        return self.frame_length // 2 if self.center else 0

    @property
    def first_centre(self) -> float:
        """In samples."""
        return self.frame_length / 2 - self.overhang

    @property
    def _first_frame(self) -> int:
        """The samples that it takes."""
        return self.hop_length if self.center else self.frame_length

    def boundary(self, frame: int) -> float:
        """When a frame starts, in seconds, if it stands for the hop around its centre."""
        return max(0.0, ((frame - 0.5) * self.hop_length + self.first_centre) / self.sample_rate)

    def hops_beyond(self, length: int) -> int:
        """The hops by which a window of so many samples reaches past its frame."""
        return max(0, math.ceil(math.ceil((length - self.frame_length) / 2) / self.hop_length))

    def samples(self, seconds: float) -> int:
        return int(seconds * self.sample_rate + 1e-6)

    def hops(self, seconds: float) -> int:
        """The number of frames, at least one, that spans ``seconds``."""
        return max(1, round(seconds / self.hop_duration))

    def count(self, lengths: Tensor) -> Tensor:
        """Lengths in samples to lengths in frames."""
        return ((lengths - (self._first_frame - self.hop_length)) // self.hop_length).clamp_min(0)

    def span(self, frames: Tensor) -> Tensor:
        """Lengths in frames to the samples that those are sure to cover."""
        return (frames - 1) * self.hop_length + self._first_frame

    def frame_lengths(self, waveform: Tensor, lengths: Tensor | None) -> Tensor:
        if lengths is None:
            frames = (waveform.shape[1] - self._first_frame) // self.hop_length + 1
            return torch.full(waveform.shape[:1], torch.sym_max(frames, 0), device=waveform.device)
        return self.count(lengths.to(waveform.device))

    def times(self, frames: int, device: torch.device | None = None) -> Tensor:
        """The centre of each frame in seconds."""
        starts = torch.arange(frames, device=device) * self.hop_length
        return (starts + self.first_centre) / self.sample_rate

    def split(self, waveform: Tensor, length: int | None = None) -> Tensor:
        """``(..., samples)`` to ``(..., frames, frame_length)``.

        With ``length``, frames of that many samples lie around the same centres, and reach into
        zeros at the ends.
        """
        if self.center:
            after = pad(waveform, (0, self.frame_length - self.overhang - self.hop_length))
            waveform = torch.cat([after[..., 1 : self.overhang + 1].flip(-1), after], -1)
        if length is None or length == self.frame_length:
            return waveform.unfold(-1, self.frame_length, self.hop_length)
        extra = length - self.frame_length
        return pad(waveform, (extra // 2, extra - extra // 2)).unfold(-1, length, self.hop_length)


def overlap_add(frames: Tensor, hop_length: int) -> Tensor:
    """``(batch, frames, N)`` summed in place: at least ``(frames - 1) * hop + N`` samples."""
    pieces = -(-frames.shape[-1] // hop_length)
    hops = pad(frames, (0, pieces * hop_length - frames.shape[-1])).unflatten(
        -1, (pieces, hop_length)
    )
    shifted = [pad(hops[:, :, k], (0, 0, k, pieces - 1 - k)) for k in range(pieces)]
    return sum(shifted[1:], shifted[0]).flatten(1)


def whole_hops(waveform: Tensor, hop_length: int) -> Tensor:
    """``(batch, samples)`` as ``(batch, hops, hop_length)``, with zeros to end the last hop."""
    batch, size = waveform.shape
    count = size // hop_length + 1
    return pad(waveform, (0, count * hop_length - size)).view(batch, count, hop_length)
