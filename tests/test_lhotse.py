import numpy as np
import pytest
import torch
from lhotse import CutSet, Fbank, FeatureExtractor, Recording

import torch_pitchasr as pa
from tests.signals import spoken
from torch_pitchasr.cli.demo import CLIPS
from torch_pitchasr.lhotse import PitchasrExtractor

AS_LHOTSE = {"sample_scale": 1.0, "f_max": -400.0}


def cut(index):
    return (
        Recording.from_file(sorted(CLIPS.glob("synthetic_*.flac"))[index]).to_cut().resample(16000)
    )


def test_the_documented_setting_equals_lhotses_fbank():
    samples = spoken(16000)[0].waveform + 1e-3 * torch.randn(1, len(spoken(16000)[0].waveform))
    ours = PitchasrExtractor.wrap(pa.frontend("fbank-pitch", **AS_LHOTSE)).extract(
        samples.numpy(), 16000
    )
    np.testing.assert_allclose(ours[:, :80], Fbank().extract(samples.numpy(), 16000), atol=0.01)


def test_a_batch_gives_what_each_item_gives():
    extractor, items = PitchasrExtractor(), [clip.waveform[None] for clip in spoken(16000)]
    for together, item in zip(extractor.extract_batch(items, 16000), items, strict=True):
        np.testing.assert_allclose(together, extractor.extract(item, 16000), atol=2e-3)


def test_stored_features_mix_append_and_pad(tmp_path):
    extractor = PitchasrExtractor.wrap(pa.frontend("fbank-pitch", **AS_LHOTSE))
    first, second = CutSet.from_cuts([cut(0), cut(1)]).compute_and_store_features(
        extractor, tmp_path / "f"
    )
    own = first.load_features()
    for longer in first.pad(first.duration + 1), first.append(second):
        np.testing.assert_allclose(longer.load_features()[: len(own) - 1], own[:-1], atol=0.01)
    doubled = first.mix(first).load_features()
    np.testing.assert_allclose(doubled[:, :80], own[:, :80] + np.log(2), atol=0.01)
    np.testing.assert_allclose(doubled[:, 80:], own[:, 80:])


def test_yaml_restores_the_extractor_or_is_refused(tmp_path):
    extractor, path = (
        PitchasrExtractor.wrap(pa.frontend("fbank-pitch", weights="v1")),
        tmp_path / "e.yaml",
    )
    extractor.to_yaml(path)
    restored = FeatureExtractor.from_yaml(path)
    np.testing.assert_array_equal(
        cut(0).compute_features(restored), cut(0).compute_features(extractor)
    )
    next(extractor.frontend.parameters()).add_(1)
    with pytest.raises(ValueError, match="cannot restore this front end"):
        extractor.to_yaml(path)
