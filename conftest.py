import pytest
import torch

import torch_pitchasr as pa


@pytest.fixture(autouse=True)
def _names_in_docstring_examples(doctest_namespace: dict[str, object]) -> None:
    doctest_namespace.update(torch=torch, pa=pa)
