"""Our jobs beside their peers, with the same threads and data. Outputs are checked to agree."""

import copy
import multiprocessing
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
import torchaudio
from torch import Tensor

import torch_pitchasr as pa
from benchmarks.measure import Timing, in_turns
from benchmarks.speed import references
from benchmarks.workload import RATE, aurora_size_model
from recipes.peers import pitch as peers
from recipes.peers.vocoders import quick_world
from torch_pitchasr.dsp.resample import resample
from torch_pitchasr.hmm import reestimation


class Race(NamedTuple):
    """Each side's speed is in seconds of audio for each second."""

    work: str
    peer: str
    ours: float
    theirs: float
    megabytes: tuple[float, float]
    check: str


def _race(
    work: str,
    peer: str,
    ours: tuple[float, Timing],
    theirs: tuple[float, Timing],
    check: str,
) -> Race:
    speeds = (audio / timing.seconds for audio, timing in (ours, theirs))
    return Race(work, peer, *speeds, (ours[1].megabytes, theirs[1].megabytes), check)


def _checked(description: str, value: float, at_most: float) -> str:
    if not value <= at_most:
        raise RuntimeError(f"the outputs disagree: {description} is {value:.2g}, over {at_most:g}")
    return f"{description} {value:.2g}"


def _seconds(batch: Tensor, rate: int = RATE) -> float:
    return batch.numel() / rate


def likelihood(batch: Tensor) -> Iterator[Race]:
    hmm, device = aurora_size_model().to(batch.device), batch.device
    features, _, mask = pa.frontend("md-tunnel").to(device)(batch)
    mixtures = hmm.mixtures[0]
    model = [mixtures.means[..., :23], mixtures.log_variances[..., :23].exp(), mixtures.log_weights]
    # The formula as written is 0 / 0 on the floor itself.
    inputs = [
        t.detach().contiguous()
        for t in (features[..., :23].clamp_min(hmm.floor + 0.1), mask, *model)
    ]

    def fused(x: Tensor, w: Tensor, *parts: Tensor) -> Tensor:
        return pa.functional.mixture_log_likelihood(x, *parts, w, floor=hmm.floor, n_bounded=23)

    def eager(x: Tensor, w: Tensor, *parts: Tensor) -> Tensor:
        # Half a second at a time is its fastest on a CPU: more no longer fits the cache.
        pieces = zip(x[0].split(50), w[0].split(50), strict=True)
        return torch.cat(
            [references.eager_likelihood(*piece, *parts, hmm.floor) for piece in pieces]
        )

    def with_backward(function: Callable[..., Tensor], items: int) -> tuple[Tensor, ...]:
        leaves = [
            t.clone().requires_grad_() for t in (inputs[0][:items], inputs[1][:items], *inputs[2:])
        ]
        return torch.autograd.grad(function(*leaves).sum(), leaves)

    ours, theirs = in_turns([partial(f, *inputs) for f in (fused, eager)], device)
    exact = eager(*(t.double() for t in inputs))
    # Under about -85 for one channel, the formula's own clamp takes over.
    error = ((ours.result[0] - exact) / exact).abs()[exact > -85].max().item()
    seconds = _seconds(batch), _seconds(batch[0])
    check = _checked("relative error", error, 1e-4)
    yield _race("soft likelihood", "eager formula", (seconds[0], ours), (seconds[1], theirs), check)
    ours, theirs = in_turns(
        [partial(with_backward, fused, 8), partial(with_backward, eager, 1)], device
    )
    mine = with_backward(fused, 1)[0]
    check = _checked(
        "median gradient error", ((mine - theirs.result[0]) / mine).abs().nanmedian().item(), 1e-3
    )
    yield _race(
        "with backward",
        "eager formula",
        (_seconds(batch[:8]), ours),
        (seconds[1], theirs),
        check,
    )


def decoding(batch: Tensor) -> Iterator[Race]:
    device = batch.device
    recognizer = pa.Recognizer(pa.frontend("md-tunnel"), aurora_size_model()).to(device)
    hmm, (features, lengths, _) = recognizer.hmm, recognizer.frontend(batch)
    peer, frames = references.hmmlearn_model(hmm), features[:2].double().cpu().numpy()

    def transcribe(beam: float | None) -> list[str]:
        recognizer.beam = beam
        return recognizer.transcribe(batch)

    beams = {"waveform to words, md-tunnel": None, "with a beam of 120": 120}
    ways = [partial(transcribe, beam) for beam in beams.values()]
    decoded, *timings = in_turns([lambda: list(map(peer.decode, frames)), *ways], device)
    theirs = _seconds(batch[:2]), decoded
    difference = np.abs(
        hmm(features[:1])[0].detach().cpu().numpy() / peer._compute_log_likelihood(frames[0]) - 1
    )
    check = _checked("state scores' median error", np.median(difference), 1e-5)
    for (work, beam), ours in zip(beams.items(), timings, strict=True):
        if beam:
            changed = np.mean([a != b for a, b in zip(ours.result, timings[0].result, strict=True)])
            check = _checked("share of items changed", changed, 0.1)
        yield _race(work, "hmmlearn decode", (_seconds(batch), ours), theirs, check)

    def our_pass(items: int) -> Tensor:
        # Over the whole word loop, as hmmlearn's is. Transcripts would let us skip most states.
        model = copy.deepcopy(hmm)
        total, statistics = reestimation.expected_statistics(
            model, features[:items], lengths[:items], model.word_loop()
        )
        reestimation.update(model, statistics, features.new_full((46,), 1e-3))
        return total

    def their_pass() -> float:
        with warnings.catch_warnings(action="ignore"):
            return (
                copy.deepcopy(peer)
                .fit(np.concatenate(frames), [frames.shape[1]] * 2)
                .monitor_.history[0]
            )

    ours, other = in_turns([partial(our_pass, 2), their_pass], device)
    # hmmlearn normalises the loop's rows and may end in any state, so compare under its graph.
    chain = pa.nn.ForwardBackward(*(x.log().float() for x in references.loop_matrix(hmm)))
    total = chain.to(device)(hmm(features[:2])).sum().item()
    check = _checked("log likelihoods' difference", abs(total / other.result - 1), 1e-4)
    yield _race("one Baum-Welch pass", "hmmlearn fit", (theirs[0], ours), (theirs[0], other), check)


def pitch(batch: Tensor) -> Iterator[Race]:
    device, items, seconds = batch.device, batch.double().cpu().numpy(), _seconds(batch)
    search = peers.Search()

    def each_item(track: Callable[..., Any]) -> list[peers.Track]:
        """RAPT has no threads of its own, so each core gets a process."""
        each = map if torch.get_num_threads() == 1 else pool.map
        return list(each(partial(track, rate=RATE, search=search), items))

    others = {
        "Praat": partial(each_item, peers.praat),
        "RAPT": partial(each_item, peers.rapt),
        "SwiftF0": lambda: [peers.swift(x, RATE, search).above(0.5) for x in items],
    }
    comb, neural = (
        pa.pitch_tracker(n, RATE, **search._asdict()).to(device) for n in ("comb", "neural")
    )
    tunnel = pa.frontend("md-tunnel", tracker="comb").to(device)
    for work, run, peer in (
        ("neural tracker", neural, "Praat"),
        ("neural tracker", neural, "RAPT"),
        ("neural tracker", neural, "SwiftF0"),
        ("comb tracker", comb, "Praat"),
        ("md-tunnel with comb", lambda x: tunnel.analyze(x).track, "Praat"),
    ):
        with multiprocessing.Pool(torch.get_num_threads()) as pool:
            ours, other = in_turns([partial(run, batch), others[peer]], device)
        theirs = np.stack([track.at(ours.result.times.cpu().numpy()) for track in other.result])
        differing = peers.frame_errors(ours.result.f0.cpu().numpy(), theirs).mean()
        check = _checked("frames that differ", differing, 0.2)
        yield _race(work, peer, (seconds, ours), (seconds, other), check)


def cepstra(batch: Tensor) -> Iterator[Race]:
    device, seconds = batch.device, _seconds(batch)
    front = pa.frontend("mfcc", deltas=0).to(device)
    mel = {
        "n_fft": 512,
        "win_length": 256,
        "hop_length": 80,
        "n_mels": 23,
        "f_min": 64,
        "power": 1.0,
    }
    mel |= {"window_fn": partial(torch.hamming_window, periodic=False), "center": False}
    peer = torchaudio.transforms.MFCC(RATE, 13, log_mels=True, melkwargs=mel).to(device)
    conditioned = front.complete(front.begin(batch), until="conditioning")
    (stream,) = front.plan.streams
    # torchaudio centres its window in the FFT's length.
    padded = torch.nn.functional.pad(conditioned["waveform"], (128, 128))
    ways = {
        "mfcc, static": lambda: front.complete(conditioned)[stream.key],
        "with our filters and level too": lambda: front(batch).features,
    }
    theirs, *timings = in_turns([partial(peer, padded), *ways.values()], device)
    expected = (theirs.result - theirs.result.mean(-1, True)).mT
    for work, ours in zip(ways, timings, strict=True):
        check = _checked("largest difference", (expected - ours.result).abs().max().item(), 1e-2)
        yield _race(work, "torchaudio", (seconds, ours), (seconds, theirs), check)


def sifting(batch: Tensor) -> Iterator[Race]:
    frames, n = batch.unfold(1, 256, 80).flatten(0, 1), torch.arange(256, device=batch.device)
    periods = 16 + torch.arange(len(frames), device=batch.device) % 145
    keep = (n[:, None] - n).abs() >= 8
    ways = [
        partial(pa.functional.sifted_autocorrelation, frames, periods, 8),
        partial(pa.functional.masked_autocorrelation, frames[:32], periods[:32], keep),
    ]
    ours, table = in_turns(ways, batch.device)
    error = ((ours.result[:32] - table.result).abs().max() / table.result.max()).item()
    yield _race(
        "closed-form sifting",
        "product table",
        (len(frames) / 100, ours),
        (0.32, table),
        _checked("relative error", error, 1e-4),
    )


def vocoders(batch: Tensor) -> Iterator[Race]:
    wide = resample(batch[:2], RATE, 16000)
    seconds, names = _seconds(wide, 16000), ("melcep", "adaptive", "harmonic")
    ways = [partial(pa.vocoder(name).to(batch.device), wide) for name in names]
    world, *timings = in_turns(
        [lambda: list(map(quick_world, wide.cpu().split(1))), *ways], batch.device
    )
    for name, ours in zip(names, timings, strict=True):
        envelopes = [
            torch.as_tensor(x)[:64000].cpu().float().unfold(0, 640, 320).std(1)
            for x in (ours.result[0], world.result[0])
        ]
        check = _checked(
            "envelopes' decorrelation", 1 - torch.corrcoef(torch.stack(envelopes))[0, 1].item(), 0.1
        )
        yield _race(f"{name} vocoder", "pyworld with DIO", (seconds, ours), (seconds, world), check)


RACES = likelihood, decoding, pitch, cepstra, sifting, vocoders
