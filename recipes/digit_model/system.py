"""The packaged recogniser's design."""

import copy

import torch_pitchasr as pa
from recipes.noisy_digits.models import Acoustics
from torch_pitchasr.masks.learned import LearnedMask

HYBRID = Acoustics("md-hybrid", training=(("mixtures", (9, 5)), ("stream_weights", (0.25, 0.75))))


def with_mask(recognizer: pa.Recognizer, mask: LearnedMask) -> pa.Recognizer:
    """A copy whose front end has this mask network in place of the packaged one."""
    changed = copy.deepcopy(recognizer)
    changed.frontend.refine.load_state_dict(mask.state_dict())
    return changed
