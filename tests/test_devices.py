"""What must hold on a GPU, checked without one."""

import copy
import math
import re
from collections import defaultdict
from functools import partial

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_pitchasr as pa
from benchmarks.speed.launches import count_launches, on_simulated
from tests.agreement import assert_agree
from tests.signals import spoken, vowel
from tests.test_properties import BUILDERS
from torch_pitchasr.diagnostics.steps import MOST_STEP_ERROR, error_of_a_step
from torch_pitchasr.dsp.resample import resample
from torch_pitchasr.kernels import dispatch, precision
from torch_pitchasr.kernels.checks import TOLERANCE, checks, checks_of_many_items, doubled

MODULES = BUILDERS | {
    "digits": lambda _: pa.Recognizer.load(),
    "English": lambda _: pa.Recognizer.english(["yes", "no"]),
}
EVERY_MODULE = pytest.mark.parametrize("name", MODULES)


class Watch(TorchDispatchMode):
    """Collects the names of the operators, and the devices and types of their results."""

    def __init__(self):
        super().__init__()
        self.names, self.results = set(), set()

    def __torch_dispatch__(self, function, _types, arguments=(), keywords=None):
        result = function(*arguments, **keywords or {})
        self.names.add(function.name())
        self.results |= {
            (t.device.type, t.dtype) for t in tree_leaves(result) if torch.is_tensor(t)
        }
        return result


def run(module, *inputs):
    return (module.best_path if isinstance(module, pa.Recognizer) else module)(*inputs)


def test_every_kernel_agrees_with_its_definition(device):
    cases = [check for check in checks(40) if dispatch.exists(device.type, check.kernel)]
    for check in cases:
        inputs = torch.utils._pytree.tree_map_only(
            torch.Tensor, lambda x: x.to(device), check.inputs
        )
        results = tree_leaves(dispatch.launch(check.kernel, *inputs))
        assert check.error(results) < TOLERANCE, check.kernel
        assert (
            check.error([-result if result.dtype != torch.bool else ~result for result in results])
            > 0.5
        )


@EVERY_MODULE
def test_nothing_stays_on_the_host_waits_for_it_or_asserts(name):
    module = MODULES[name](8000)
    with on_simulated(module), Watch() as watch:
        # A simulated tensor has no values, so reading one would raise an error.
        result = run(module, torch.empty(2, 8000, device="cuda"), torch.empty(2, dtype=torch.long))
    assert {part.device.type for part in tree_leaves(result) if part is not None} == {"cuda"}
    assert not [name for name in watch.names if "assert" in name]


@EVERY_MODULE
def test_no_value_becomes_an_index_out_of_range(name):
    """The host raises an error where a device would assert. Definitions index as they do there."""
    module, waveform = MODULES[name](8000), vowel(8000, 0.4).repeat(4, 1)
    waveform[0, 900], waveform[1, 1700] = math.nan, math.inf
    with torch.no_grad():
        expected = tree_leaves(run(module, waveform[3:], torch.tensor([3200])))[0]
        for kernels in dispatch.definitions_only, torch.no_grad:
            with kernels(), pytest.MonkeyPatch.context() as patch:
                patch.setattr("torch_pitchasr.dsp.boundary.is_readable", lambda _: False)
                result = run(module, waveform, torch.tensor([3200, 3200, -5, 10**6]))
            assert (tree_leaves(result)[0][3] - expected[0]).abs().median() < 0.02


@pytest.mark.parametrize("name", ["md-tunnel", "md-harmonic", "sifting", "fbank-denoised"])
@pytest.mark.parametrize("f0", [math.inf, math.nan, 1e30, 1e-30, -4.0])
def test_any_f0_is_harmless(name, f0):
    front, waveform = pa.frontend(name, 8000), vowel(8000, 0.3)[None]
    given = torch.full(front(waveform).features.shape[:2], f0)
    for kernels in dispatch.definitions_only, torch.no_grad:
        with kernels():
            assert front(waveform, f0=given).features.isfinite().all()


@EVERY_MODULE
def test_nothing_needs_float64_on_a_device_without_it(monkeypatch, name):
    module = MODULES[name](8000)
    monkeypatch.setattr(precision, "WITHOUT_FLOAT64", {"cuda"})
    with on_simulated(module), dispatch.definitions_only(), Watch() as watch:
        module(torch.empty(1, 2000, device="cuda"))
    assert not watch.results & {("cuda", torch.float64), ("cuda", torch.complex128)}


def test_a_thousand_words_are_searched_on_the_device():
    words = [word for word in pa.Recognizer.english().words if word.isalpha()][::100][:1000]
    module = pa.Recognizer.english(words)
    assert 10_000 < module.graph.n_nodes < 50_000
    with on_simulated(module), Watch() as watch:
        module.best_path(torch.empty(2, 8000, device="cuda"))
    assert "torch_pitchasr::best_path" in watch.names


def test_a_kernel_that_fails_disables_only_itself_with_one_warning(monkeypatch):
    monkeypatch.setattr(dispatch, "failed", set())
    monkeypatch.setattr(torch.cuda, "device", lambda _: torch.no_grad())
    monkeypatch.setattr(dispatch, "_find", lambda _, kernel: lambda _: 1 / (kernel == "sound"))
    with FakeTensorMode():
        like = torch.empty(1, device="cuda")

    def attempt(kernel):
        return dispatch.fused_or(lambda: dispatch.launch(kernel, like), lambda: "definition", like)

    with pytest.warns(UserWarning, match="broken is not usable here") as caught:
        results = [attempt(kernel) for kernel in ("broken", "sound") * 2]
    assert results == ["definition", 1] * 2 and len(caught) == 1


@pytest.mark.parametrize(
    ("name", "calls", "megabytes"), [("md-tunnel", 783, 46), ("fbank-pitch", 422, 27)]
)
def test_launches_and_traffic_are_half_of_the_first_releases(name, calls, megabytes):
    counted = count_launches(pa.frontend(name))
    assert counted.calls <= calls / 2 and counted.megabytes <= megabytes / 2


@pytest.mark.slow
def test_check_prints_a_report_and_notices_a_wrong_kernel(pitchasr, monkeypatch):
    status, out, _ = pitchasr("check", "--device", "cpu", "--seconds", 4)
    assert status == 0 and f"torch {torch.__version__.partition('+')[0]}" in out
    assert re.search(r"\| enhancer \| \d+ \|.*agrees", out) and out.endswith("All agree.\n")
    assert "| tune the English model and save | works |" in out
    monkeypatch.setattr(
        "torch_pitchasr.kernels.cpu.recursion.one_pole", lambda signal, _: signal + 0
    )
    status, out, _ = pitchasr("check", "--device", "cpu", "--seconds", 4)
    assert status == 1 and re.search(r"recursion\.one_pole .* DIFFERS", out)


def slightly_wrong(result):
    """By 1 % in one element in a hundred, which for a flag is the other value."""
    chosen = torch.rand(result.shape) < 0.01
    if result.dtype == torch.bool:
        return result ^ chosen
    return result * (1 + 0.01 * chosen) if result.is_floating_point() else result


def test_each_kernel_fails_its_check_when_it_is_slightly_wrong():
    """Each result on its own, and also for the kernels that only a GPU has."""
    worst = defaultdict(float)
    for check in *checks(40), *checks_of_many_items():
        on_cpu = dispatch.exists("cpu", check.kernel)
        run = partial(dispatch.launch, check.kernel) if on_cpu else check.definition
        results = tree_leaves(run(*check.inputs))
        expected = check.definition(*doubled(check.inputs))
        check = check._replace(definition=lambda *_, known=expected: known)
        assert check.error(results) < TOLERANCE, check.kernel
        for index, result in enumerate(results):
            if result.dtype != torch.long:
                wrong = [*results[:index], slightly_wrong(result), *results[index + 1 :]]
                worst[check.kernel, index] = max(worst[check.kernel, index], check.error(wrong))
    assert not [result for result, error in worst.items() if error < TOLERANCE]


def test_a_likelihood_that_is_three_nats_off_fails_its_check():
    check = next(checks(40))
    assert check.error(dispatch.launch(check.kernel, *check.inputs) + 3) > 100 * TOLERANCE


@pytest.mark.parametrize("name", ["digits", "English"])
def test_a_model_that_was_converted_is_still_changed_and_saved(tmp_path, name):
    """Moving to a GPU copies every tensor in the same way."""
    original, waveform = MODULES[name](8000), vowel(MODULES[name](8000).sample_rate, 0.3)[None]
    converted = copy.deepcopy(original).double().with_frontend()
    assert {parameter.dtype for parameter in converted.parameters()} == {torch.float64}
    for model in converted, copy.deepcopy(converted).float():
        model.save(tmp_path / "model")
        assert_agree(pa.Recognizer.load(tmp_path / "model")(waveform), original(waveform))


def test_training_leaves_its_guide_where_it_was(monkeypatch):
    guide, moved = pa.Recognizer.load(), []
    convert = torch.nn.Module._apply
    monkeypatch.setattr(
        torch.nn.Module,
        "_apply",
        lambda self, *a, **k: moved.append(self) or convert(self, *a, **k),
    )
    pa.train(spoken()[:1], pa.frontend("fbank"), guide=guide, mixtures=1, passes=1, augment=False)
    assert moved and not {id(module) for module in moved} & set(map(id, guide.modules()))


def test_a_gpu_resamples_in_float64_which_is_never_rounded_to_tf32():
    with FakeTensorMode(allow_non_fake_inputs=True), Watch() as watch:
        resampled = resample(torch.empty(2, 4410, device="cuda"), 44100, 16000)
    assert resampled.dtype == torch.float32 and ("cuda", torch.float64) in watch.results


@pytest.mark.parametrize(
    ("kernel", "result"),
    [
        *(("tracker_step.cues", result) for result in range(3)),
        *(("tracker_step.salience", result) for result in range(2)),
        *(("tracker_step.best_candidate", result) for result in range(2)),
        *((f"enhancer_step.{name}", 0) for name in ("without_hum", "levels")),
        ("tracker_step.offset_filter", 0),
        ("context.step", 0),
    ],
)
def test_the_check_of_a_step_notices_a_kernel_that_is_slightly_wrong(monkeypatch, kernel, result):
    assert error_of_a_step() < MOST_STEP_ERROR
    right = dispatch._find("cpu", kernel)

    def wrong(*operands):
        results, state = right(*operands)
        results[result].view(-1)[7::100] *= 1.01
        return results, state

    monkeypatch.setattr(f"torch_pitchasr.kernels.cpu.{kernel}", wrong)
    assert error_of_a_step() > MOST_STEP_ERROR
