from torch.testing import assert_close


def assert_agree(actual, expected, tolerance=1e-4):
    """Each tensor is within ``tolerance`` of the largest value of its counterpart."""
    for ours, theirs in zip(actual, expected, strict=True):
        scale = theirs.nan_to_num(neginf=0).abs().max().item()
        assert_close(ours.cpu().to(theirs.dtype), theirs, rtol=0, atol=tolerance * scale + 1e-6)
