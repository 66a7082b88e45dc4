import ast
import re
from pathlib import Path

import pytest

import torch_pitchasr as pa

ROOT = Path(__file__).parents[1]
ORDER = [
    *("kernels", "dsp", "pitch", "features", "noise", "masks", "frontends"),
    *("enhancer", "streaming", "lhotse", "hmm", "vocoders", "io", "recognizer"),
    *("data", "corpus", "evaluation", "training", "functional", "nn", "cli", "__main__"),
]


def test_imports_run_one_way():
    for path in (ROOT / "torch_pitchasr").rglob("*.py"):
        layer = path.relative_to(ROOT / "torch_pitchasr").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if (
                layer != "__init__"
                and isinstance(node, ast.ImportFrom)
                and node.module.startswith("torch_pitchasr.")
            ):
                assert ORDER.index(node.module.split(".")[1]) <= ORDER.index(layer), (
                    f"{path}: {node.module}"
                )


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs/api.md").read_text()
    for name in [*pa.__all__, *pa.functional.__all__]:
        assert re.search(rf"`(pa\.)?{name}\b", reference), name
    assert all(getattr(pa, name) for name in pa.__all__)
    assert all(
        f"`{name}`" in (ROOT / "docs/methods.md").read_text() for name in pa.list_frontends()
    )


@pytest.mark.parametrize("page", ["README.md", "docs/pytorch.md", "docs/vocoders.md"])
def test_the_examples_in_the_docs_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    from tests.signals import spoken
    from torch_pitchasr.io.audio import save_audio

    save_audio("speech.wav", spoken(16000)[0].waveform, 16000)
    examples, names = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL), {}
    assert examples
    for example in examples:
        exec(example, names)
