import subprocess
import sys

import numpy as np
import onnxruntime
import pytest
import torch
from torch.utils._pytree import tree_leaves

import torch_pitchasr as pa
from tests.signals import spoken

BUILDERS = {
    "pitch": lambda: pa.pitch_tracker(sample_rate=16000),
    "enhancer": pa.Enhancer,
    "detector": pa.SpeechDetector,
    "fbank-pitch": lambda: pa.frontend("fbank-pitch"),
    "fbank-denoised": lambda: pa.frontend("fbank-denoised"),
}
WITHOUT_US = """
import sys
sys.modules["torch"] = sys.modules["torch_pitchasr"] = None
import numpy, onnxruntime
session = onnxruntime.InferenceSession("model.onnx")
inputs = numpy.load("inputs.npz").values()
numpy.savez("outputs.npz", *(y for x in inputs for y in session.run(None, {"waveform": x})))
"""


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n == "enhancer" else pytest.mark.slow) for n in BUILDERS]
)
def test_an_exported_model_takes_any_length_without_this_package(pitchasr, tmp_path, name):
    assert (
        pitchasr("export", name, "--sample-rate", 16000, "--out", tmp_path / "model.onnx")[0] == 0
    )
    speech = spoken(16000)[0].waveform
    sizes = (1, 41234), (3, 9000), (1, 600), *((1, size) for size in range(8000, 8640, 160))
    inputs = [speech[:size] + 0.01 * torch.randn(items, size) for items, size in sizes]
    inputs += [torch.zeros(1, 4000), torch.nn.functional.pad(inputs[1], (800, 800))]
    np.savez(tmp_path / "inputs.npz", *inputs)
    subprocess.run([sys.executable, "-c", WITHOUT_US], cwd=tmp_path, check=True)
    module = BUILDERS[name]()
    expected = [
        part.numpy()
        for waveform in inputs
        for part in tree_leaves(module(waveform))
        if part is not None and part.is_floating_point()
    ]
    for ours, output in zip(expected, np.load(tmp_path / "outputs.npz").values(), strict=True):
        assert ours.shape == output.shape and np.isfinite(output).all()
        assert np.quantile(np.abs(output - ours), 0.99) <= 2e-3 * np.abs(ours).max()
    assert b"site-packages" not in (tmp_path / "model.onnx").read_bytes()


def test_what_cannot_be_exported_is_explained(pitchasr, tmp_path):
    for arguments, message in (
        (["pich"], "choose from pitch, enhancer"),
        (["pitch", "--set", "x=1"], "'x'"),
    ):
        status, _, messages = pitchasr("export", *arguments, "--out", tmp_path / "a.onnx")
        assert status == 2 and message in messages and not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "hops"), [("enhancer", 2), ("pitch", 1), ("pitch", 5), ("detector", 4)]
)
def test_an_exported_step_gives_the_whole_recordings_output(pitchasr, tmp_path, name, hops):
    path = tmp_path / "step.onnx"
    options = "--sample-rate", 16000, "--streaming", "--hops", hops, "--out", path
    assert pitchasr("export", name, *options)[0] == 0
    session, module = onnxruntime.InferenceSession(path), BUILDERS[name]()
    module.causal = True
    speech = torch.cat([clip.waveform for clip in spoken(16000)])[None, :64000]
    waveform = speech + 0.01 * torch.randn_like(speech)
    waveform[:, 20000:24000] = 0
    first, *states = session.get_inputs()
    state = {s.name: np.zeros(s.shape, "int64" if "int" in s.type else "float32") for s in states}
    state |= {s.name: np.zeros(s.shape, bool) for s in states if "bool" in s.type}
    wanted = {"enhancer": "enhanced", "pitch": "voicing", "detector": "probability"}[name]
    names, parts = [output.name for output in session.get_outputs()], []
    for chunk in waveform.split(160 * hops, 1):
        found = dict(
            zip(names, session.run(None, {first.name: chunk.numpy(), **state}), strict=True)
        )
        state = {key: found[key.replace("state.", "next.")] for key in state}
        parts.append(found[wanted])
    delay = int(session.get_modelmeta().custom_metadata_map["delay_hops"])
    stepped = np.concatenate(parts, 1)[:, delay * (160 if name == "enhancer" else 1) :]
    whole = module(waveform) if name == "enhancer" else getattr(module(waveform), wanted)
    np.testing.assert_allclose(stepped, whole[:, : stepped.shape[1]], atol=1e-3)
