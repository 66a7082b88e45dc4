"""Odd machines and odd names cost time at the most."""

import errno
import os
import shutil

import pytest
from numba.core import caching

from tests.released.survey import CLIP, WORDS
from torch_pitchasr.kernels.cpu.runtime import kernel


def successor(number):
    return number + 1


@pytest.mark.parametrize(
    ("owner", "method", "code"),
    [
        (caching._CacheLocator, "ensure_cache_path", errno.EROFS),
        (caching.IndexDataCacheFile, "_open_for_write", errno.ENOSPC),
    ],
)
def test_kernels_run_without_a_cache(monkeypatch, owner, method, code):
    refusals = []

    def refuse(*_):
        refusals.append(code)
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(owner, method, refuse)
    assert kernel(successor)(1) == 2 and refusals


def test_a_name_that_is_not_utf_8(pitchasr, tmp_path):
    path = shutil.copy(CLIP, tmp_path / os.fsdecode(b"caf\xe9.flac"))
    status, out, _ = pitchasr("recognize", path)
    assert status == 0 and out.split()[1:] == WORDS
    assert pitchasr("pitch", tmp_path, "--out", tmp_path / "out")[0] == 0
