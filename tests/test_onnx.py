import subprocess
import sys

import numpy as np
import pytest
import torch

import torch_pitchasr as pa
from tests.signals import spoken

BUILDERS = {
    "pitch": lambda: pa.pitch_tracker(sample_rate=16000),
    "enhancer": pa.Enhancer,
    "fbank-pitch": lambda: pa.frontend("fbank-pitch"),
    "fbank-denoised": lambda: pa.frontend("fbank-denoised"),
}
WITHOUT_US = """
import sys
sys.modules["torch"] = sys.modules["torch_pitchasr"] = None
import numpy, onnxruntime
session = onnxruntime.InferenceSession("model.onnx")
inputs = numpy.load("inputs.npz").values()
numpy.savez("outputs.npz", *(session.run(None, {"waveform": x})[0] for x in inputs))
"""


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n == "enhancer" else pytest.mark.slow) for n in BUILDERS]
)
def test_an_exported_model_takes_any_length_without_this_package(pitchasr, tmp_path, name):
    assert (
        pitchasr("export", name, "--sample-rate", 16000, "--out", tmp_path / "model.onnx")[0] == 0
    )
    speech = spoken(16000)[0].waveform
    inputs = [
        speech[:size] + 0.01 * torch.randn(items, size)
        for items, size in ((1, 41234), (3, 9000), (1, 600))
    ]
    np.savez(tmp_path / "inputs.npz", *inputs)
    subprocess.run([sys.executable, "-c", WITHOUT_US], cwd=tmp_path, check=True)
    for waveform, output in zip(inputs, np.load(tmp_path / "outputs.npz").values(), strict=True):
        ours = BUILDERS[name]()(waveform)
        ours = (ours if name == "enhancer" else ours[0]).numpy()
        assert ours.shape == output.shape
        assert np.quantile(np.abs(output - ours), 0.99) <= 2e-3 * np.abs(ours).max()
    assert b"site-packages" not in (tmp_path / "model.onnx").read_bytes()


def test_what_cannot_be_exported_is_explained(pitchasr, tmp_path):
    for arguments, message in (
        (["pich"], "choose from pitch, enhancer"),
        (["pitch", "--set", "x=1"], "'x'"),
    ):
        status, _, messages = pitchasr("export", *arguments, "--out", tmp_path / "a.onnx")
        assert status == 2 and message in messages and not list(tmp_path.iterdir())
