"""Causal modules fed in chunks, against the same modules on whole recordings."""

import pickle
from functools import partial

import pytest
import torch
from torch.nn.functional import pad
from torch.testing import assert_close

import torch_pitchasr as pa
from tests.signals import spoken

CAUSAL = {
    "tracker": partial(pa.pitch_tracker, "neural", 8000),
    "tracker at 22 kHz": partial(pa.pitch_tracker, "neural", 22050),
    "first tracker": partial(pa.pitch_tracker, "neural", 8000, weights="v1"),
    "enhancer": partial(pa.Enhancer, 8000),
    "enhancer at 44 kHz": partial(pa.Enhancer, 44100),
    **{name: partial(pa.frontend, name, 8000) for name in ("fbank-pitch", "md-vad", "md-tunnel")},
}
EACH_KIND = pytest.mark.parametrize("name", ["tracker", "enhancer", "md-tunnel"])
UNEVEN = [0, 1, 255, 1, 2000, 79, 80, 81, 5000, 20000, 333, 80, 80, 160, 4000, 800]


def noisy(rate=8000, seconds=4.5):
    speech = torch.cat([clip.waveform for clip in spoken(rate)])[: round(seconds * rate)]
    mixed = [pa.mix(speech, torch.randn(9000), snr, rate) for snr in (20, 3)]
    return torch.stack(mixed).double()


def by_frame(output):
    """The parts that have a batch and a time."""
    parts = [output] if torch.is_tensor(output) else output
    return [part for part in parts if part is not None and part.dim() > 1]


def joined(outputs):
    return [torch.cat(parts, 1) for parts in zip(*map(by_frame, outputs), strict=True)]


def streamed(module, chunks):
    stream, state, outputs = pa.Stream(module), None, []
    for chunk in chunks:
        output, state = stream(chunk, state)
        outputs.append(output)
    return joined([*outputs, stream.flush(state)])


def uneven(waveform):
    return waveform.tensor_split(torch.tensor(UNEVEN).cumsum(0), 1)


@pytest.mark.parametrize("name", CAUSAL)
def test_any_chunks_give_the_whole_recordings_output(device, name):
    module = CAUSAL[name](causal=True).to(device, torch.float64)
    waveform = noisy(module.sample_rate).to(device)
    waveform[1, 9000:12000] = 0
    assert_close(
        streamed(module, uneven(waveform)), by_frame(module(waveform)), atol=1e-4, rtol=1e-5
    )


@pytest.mark.parametrize("name", ["tracker", "enhancer", "enhancer at 44 kHz", "fbank-pitch"])
@pytest.mark.parametrize("milliseconds", [10, 33, 100])
def test_float32_takes_kernels_and_gives_the_same(name, milliseconds):
    module = CAUSAL[name](causal=True)
    waveform = noisy(module.sample_rate, 3.6).float()
    waveform[1, 9000:12000] = 0
    chunks = waveform.split(module.sample_rate * milliseconds // 1000, 1)
    for ours, whole in zip(streamed(module, chunks), by_frame(module(waveform)), strict=True):
        assert (ours - whole).abs().flatten().quantile(0.999) < 1e-4 * whole.abs().max()


def test_the_kernels_follow_weights_that_change():
    enhancer, waveform = pa.Enhancer(8000, causal=True), noisy(seconds=1).float()
    before = streamed(enhancer, waveform.split(800, 1))
    with torch.no_grad():
        for parameter in enhancer.parameters():
            parameter.mul_(0.9)
    after = streamed(enhancer, waveform.split(800, 1))
    assert_close(after, [enhancer(waveform)])
    assert not after[0].allclose(before[0], atol=1e-3)


@EACH_KIND
@pytest.mark.parametrize("size", [400, 401, 559, 560, 1234])
def test_short_recordings_in_single_hops(name, size):
    module, waveform = CAUSAL[name](causal=True).double(), noisy()[:, 3000 : 3000 + size]
    assert_close(
        streamed(module, waveform.split(80, 1)), by_frame(module(waveform)), atol=1e-4, rtol=1e-5
    )


@pytest.mark.parametrize("name", ["tracker", "fbank-pitch", "md-tunnel"])
def test_frames_come_out_as_soon_as_the_look_ahead_says(name):
    stream, state, fed, frames = pa.Stream(CAUSAL[name](causal=True)), None, 0, 0
    for chunk in uneven(noisy().float()):
        output, state = stream(chunk, pickle.loads(pickle.dumps(state)))
        fed, frames = fed + chunk.shape[1], frames + int(output.lengths[0])
        due = stream.framing.times(10**4) + stream.look_ahead <= fed / 8000 - 1e-4
        assert frames >= due.sum()
    assert stream.look_ahead <= 0.25 and state.samples.shape[1] < 8000


def test_a_streamed_track_has_the_times_of_the_whole():
    tracker, waveform = pa.pitch_tracker(causal=True), noisy(seconds=1).float()
    stream, state, times = pa.Stream(tracker), None, []
    for chunk in waveform.split(700, 1):
        track, state = stream(chunk, state)
        times.append(track.times)
    assert_close(torch.cat([*times, stream.flush(state).times]), tracker(waveform).times)


@EACH_KIND
def test_the_state_keeps_its_size_and_is_never_changed(name):
    stream, waveform = pa.Stream(CAUSAL[name](causal=True)), noisy().float()
    _, early = stream(waveform[:, :800])
    saved = pickle.dumps(early)
    once, late = stream(waveform[:, 800:], early)
    assert_close(by_frame(stream(waveform[:, 800:], early)[0]), by_frame(once))
    assert pickle.dumps(early) == saved
    shapes = [{name: t.shape for name, t in s.remembered.items()} for s in (early, late)]
    assert shapes[0] == shapes[1]


@EACH_KIND
@pytest.mark.parametrize("hops", [150, 151, 153])
def test_one_row_starts_anew_while_the_other_goes_on(name, hops):
    dtype = torch.float32 if name == "enhancer" else torch.float64  # That takes the kernels.
    module, waveform = CAUSAL[name](causal=True).to(dtype), noisy(seconds=3).to(dtype)
    stream, cut = pa.Stream(module), 80 * hops
    first, state = stream(waveform[:, :cut])
    state, outputs = stream.reset(state, 1), [first]
    for chunk in waveform[:, cut:].split(250, 1):
        output, state = stream(chunk, state)
        outputs.append(output)
    start = cut if name == "enhancer" else hops
    expected = by_frame(module(waveform[:1])), by_frame(module(waveform[1:, cut:]))
    for both, going_on, anew in zip(
        joined([*outputs, stream.flush(state)]), *expected, strict=True
    ):
        assert_close(both[:1], going_on, atol=1e-4, rtol=1e-5)
        assert_close(both[1:, start:], anew, atol=1e-4, rtol=1e-5)


@EACH_KIND
def test_steps_of_whole_hops_give_the_output_late_by_the_delay(name):
    module, waveform = CAUSAL[name](causal=True).double(), noisy(seconds=1)
    state, outputs = module.initial_state(2), []
    for chunk in waveform.split(160, 1):
        output, state = module.step(chunk, state)
        outputs.append(output)
    delay = module.delay * (80 if name == "enhancer" else 1)
    for late, whole in zip(joined(outputs), by_frame(module(waveform)), strict=True):
        assert not late[:, :delay].any()
        assert_close(late[:, delay:], whole[:, : late.shape[1] - delay], atol=1e-4, rtol=1e-5)
    with pytest.raises(ValueError, match="a multiple of 80"):
        module.step(waveform[:, :100], state)


@EACH_KIND
def test_streaming_needs_the_causal_setting(name):
    with pytest.raises(ValueError, match="causal=True"):
        pa.Stream(CAUSAL[name]())


class Smoothed(torch.nn.Module):
    look_back, look_ahead = 3, 2

    def forward(self, spectrum, noise):
        share = (spectrum / (spectrum + noise + 1e-3)).mT
        return pad(share, (3, 2)).unfold(2, 6, 1).mean(-1).mT


class Loudest(torch.nn.Module):
    """It remembers for ever."""

    look_ahead = 0

    def forward(self, spectrum):
        return spectrum / (spectrum.cummax(1).values + 1)


class LoudestWithState(Loudest):
    def initial_state(self, batch_size):
        return {"peak": torch.zeros(batch_size, 1, 23)}

    def step(self, spectrum, state):
        peaks = spectrum.cummax(1).values.maximum(state["peak"])
        return spectrum / (peaks + 1), {"peak": peaks[:, -1:]}


@pytest.mark.parametrize("stage", [Smoothed, LoudestWithState])
def test_a_users_stage_with_a_memory_streams_as_it_runs_whole(stage):
    front, waveform = pa.frontend("md-vad", causal=True, mask=stage()).double(), noisy()
    assert_close(streamed(front, uneven(waveform)), by_frame(front(waveform)), atol=1e-4, rtol=1e-5)


def test_a_stage_that_remembers_more_than_it_says_is_refused():
    with pytest.raises(ValueError, match="Loudest gives other results in chunks"):
        pa.Stream(pa.frontend("md-vad", causal=True, mask=Loudest()))


@torch.no_grad()
def test_a_network_with_a_parametrised_weight_streams_as_it_runs():
    tracker, waveform = pa.pitch_tracker(causal=True), spoken()[0].waveform[None, :8000]
    torch.nn.utils.parametrizations.spectral_norm(tracker.network.body.embed).eval()
    stream, state, parts = pa.Stream(tracker), None, []
    for chunk in waveform.split(160, 1):
        found, state = stream(chunk, state)
        parts.append(found.voicing)
    stepped = torch.cat([*parts, stream.flush(state).voicing], 1)
    torch.testing.assert_close(stepped, tracker(waveform).voicing, atol=1e-4, rtol=0)
