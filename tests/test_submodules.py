"""Every public module as a part of someone else's model."""

import copy
import inspect
import os
import subprocess
import sys
from functools import partial

import pytest
import torch
import transformers
from datasets.fingerprint import Hasher
from torch.testing import assert_close

import torch_pitchasr as pa
from tests.signals import vowel
from tests.test_properties import BUILDERS, outputs
from torch_pitchasr import nn
from torch_pitchasr.hmm.model import Stream
from torch_pitchasr.hmm.topology import whole_word_units

WHOLE = {name: partial(build, 8000) for name, build in BUILDERS.items()} | {
    "causal enhancer": partial(pa.Enhancer, 8000, causal=True),
    "digits": pa.Recognizer.load,
    "english": pa.Recognizer.english,
}
FRAMING = nn.Framing(8000)
ARGUMENTS = {
    "framing": lambda: FRAMING,
    "mel": lambda: nn.MelSpectrum(FRAMING),
    "spectrum": lambda: nn.MelSpectrum(FRAMING),
    "log_transitions": lambda: torch.eye(3, device="cpu").add(1).log_softmax(1),
    "units": lambda: whole_word_units({"a": 2}),
    "streams": lambda: [Stream(3, 2)],
}
CENTRED = nn.Framing(8000, 0.025, center=True)
FOR_WHISPER = {"framing": lambda: CENTRED, "spectrum": lambda: nn.WhisperSpectrum(CENTRED)}


def build_stage(kind):
    needed = [
        name
        for name, p in inspect.signature(kind).parameters.items()
        if p.default is p.empty and p.kind == p.POSITIONAL_OR_KEYWORD
    ]
    torch.manual_seed(0)
    known = FOR_WHISPER if kind.__name__.startswith("Whisper") else ARGUMENTS
    return kind(*(known.get(name, lambda: 23)() for name in needed))


STAGES = {
    name: partial(build_stage, kind)
    for name in nn.__all__
    if issubclass(kind := getattr(nn, name), torch.nn.Module) and kind is not nn.Frontend
}
PUBLIC = WHOLE | STAGES


def assert_same(module, expected):
    """All tensors are compared, also the constants that no state dict holds."""
    ours, theirs = (dict([*m.named_buffers(), *m.named_parameters()]) for m in (module, expected))
    assert_close(ours, theirs, atol=0, rtol=0)
    assert_close(module.state_dict(), expected.state_dict(), atol=0, rtol=0)


@pytest.mark.parametrize("name", PUBLIC)
def test_it_is_built_on_the_meta_device_and_then_moved(name):
    with torch.device("meta"):
        model = torch.nn.ModuleList([torch.nn.Linear(2, 2), PUBLIC[name]()])
    assert_same(model.to_empty(device="cpu")[1], PUBLIC[name]())


class Host(transformers.PreTrainedModel):
    config_class = transformers.PretrainedConfig

    def __init__(self, config):
        super().__init__(config)
        self.head = torch.nn.Linear(2, 2)
        if config.part:
            self.part = PUBLIC[config.part]()
        self.post_init()


@pytest.mark.parametrize("name", PUBLIC)
def test_it_survives_transformers_initialisation_and_loading(tmp_path, name):
    expected, built = PUBLIC[name](), Host(transformers.PretrainedConfig(part=name))
    assert_same(built.part, expected)
    Host(transformers.PretrainedConfig(part=None)).save_pretrained(tmp_path / "without")
    assert_same(Host.from_pretrained(tmp_path / "without", part=name).part, expected)
    with torch.no_grad():
        for tensor in built.part.parameters():
            tensor.mul_(1.01)
    built.save_pretrained(tmp_path / "with")
    assert_same(Host.from_pretrained(tmp_path / "with").part, built.part)


@pytest.fixture(scope="module")
def process_group():
    torch.distributed.init_process_group(
        "gloo", store=torch.distributed.HashStore(), rank=0, world_size=1
    )
    yield
    torch.distributed.destroy_process_group()


@pytest.mark.parametrize("name", WHOLE)
def test_it_trains_under_ddp_with_its_networks_unfrozen(process_group, name):
    module = WHOLE[name]().requires_grad_(True).train()
    scale = torch.nn.Conv1d(1, 1, 1)
    model = torch.nn.parallel.DistributedDataParallel(torch.nn.Sequential(scale, module))
    for _ in range(2):  # DDP complains in the second pass of what had no gradient in the first.
        waveform = vowel(module.sample_rate, 0.4)[None]
        sum(part.sum() for part in outputs(model(waveform))).backward()
    assert all(p.grad is not None and p.grad.isfinite().all() for p in model.parameters())


def hashes():
    return [Hasher.hash(build()) for build in PUBLIC.values()]


def test_it_hashes_the_same_in_another_process():
    threads = f"import torch; torch.set_num_threads({torch.get_num_threads() + 1})"
    script = f"{threads}; from tests.test_submodules import hashes; print(*hashes())"
    other = subprocess.check_output(
        [sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": "7"}, text=True
    )
    ours = dict(zip(PUBLIC, hashes(), strict=True))
    assert ours == dict(zip(PUBLIC, other.split(), strict=True))


@pytest.mark.parametrize("name", WHOLE)
def test_its_hash_follows_its_values_and_not_its_use(name):
    module = WHOLE[name]()
    before = Hasher.hash(module)
    module(vowel(module.sample_rate, 0.4)[None])
    assert Hasher.hash(module) == before
    changed = copy.deepcopy(module)
    next(t for t in changed.buffers() if t.is_floating_point()).add_(1)
    assert Hasher.hash(changed) != before
