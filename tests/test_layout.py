import ast
import importlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import torch_pitchasr as pa

ROOT = Path(__file__).parents[1]
ORDER = [
    *("kernels", "dsp", "released", "pitch", "features", "noise", "masks", "frontends"),
    *("enhancer", "denoisers", "detector", "segments", "streaming", "lhotse", "text", "search"),
    *("hmm", "pretrained", "vocoders", "scoring", "transcriber", "passages", "phrase_finder"),
    *("io", "word_recognizer", "recognizer", "listener", "saving", "data", "huggingface"),
    *("corpus", "evaluation", "training", "diagnostics", "functional", "nn", "cli", "__main__"),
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
    for name in [
        *pa.__all__,
        *(n for space in (pa.functional, pa.nn, pa.data, pa.evaluation) for n in space.__all__),
    ]:
        assert re.search(rf"`(pa\.)?{name}\b", reference), name
    assert all(getattr(pa, name) for name in pa.__all__)
    assert all(
        f"`{name}`" in (ROOT / "docs/methods.md").read_text() for name in pa.list_frontends()
    )


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/pytorch.md",
        "docs/vocoders.md",
        "docs/stages.md",
        "docs/contributing.md",
        "docs/recognition.md",
        "docs/alignment.md",
        "docs/decoder.md",
        "docs/streaming.md",
        "docs/segments.md",
        "docs/corpora.md",
        "docs/huggingface.md",
    ],
)
def test_the_examples_in_the_docs_run(page, tmp_path, monkeypatch, hub):
    monkeypatch.chdir(tmp_path)
    from tests.signals import spoken
    from torch_pitchasr.io.encoding import save_audio

    save_audio("speech.wav", spoken(16000)[0].waveform, 16000)
    examples, names = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL), {}
    assert examples
    for model in re.findall(r'"((?:openai|facebook)/[\w-]+)"', "".join(examples)):
        hub(model)
    for example in examples:
        exec(example, names)


def test_recipes_import_only_public_names():
    """The trainers of the packaged networks are the exception."""
    trainers = {
        "broad",
        "pitch_tracker",
        "enhancer",
        "mask",
        "english",
        "digit_model",
        "pronouncer",
        "detector",
    }
    for path in (ROOT / "recipes").rglob("*.py"):
        for node in (
            ast.walk(ast.parse(path.read_text())) if path.parent.name not in trainers else ()
        ):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torch_pitchasr"):
                module = importlib.import_module(node.module)
                assert node.module.removeprefix("torch_pitchasr").strip(".") in ("", *pa.__all__), (
                    path
                )
                assert {name.name for name in node.names} <= {*module.__all__, "__version__"}, path


def test_a_model_file_finds_every_stage_without_pa_nn():
    program = """
import torch_pitchasr.recognizer
from torch_pitchasr.dsp.stage import Stage
known = set(Stage.known)
import torch_pitchasr.nn
assert known == set(Stage.known), set(Stage.known) - known
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT)
