import functools
import os
from pathlib import Path

import pytest
import torch

import torch_pitchasr as pa
from torch_pitchasr.cli import main

DATA = Path(os.environ.get("PITCHASR_DATA", Path(__file__).parents[2] / "shared" / "data"))

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings."""
    if not DATA.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            f"no recordings in {DATA}; set PITCHASR_DATA"
        )
    return DATA


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    return torch.device(request.param)


@pytest.fixture
def recognizer(device):
    return pa.Recognizer.load().to(device)


@pytest.fixture
def pitchasr(capsys):
    """Runs the command in this process, and returns its status, output and messages."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return stopped.value.code, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def hub():
    """Gives a model's name, once it is known that it can be had."""

    @functools.cache
    def checked(name):
        from huggingface_hub import hf_hub_download

        try:
            hf_hub_download(name, "model.safetensors")
        except Exception as error:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"cannot get {name}: {error}")
        return name

    return checked
