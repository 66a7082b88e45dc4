from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

SEEDED = settings(
    max_examples=150,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)


@st.composite
def mutated(draw, content):
    """``content`` with a few stretches replaced, and perhaps cut short."""
    content = bytearray(content)
    pieces = st.binary(max_size=4) | st.sampled_from(
        [b"-1", b"1e99", b"99999999", b'"', b"\n", b"null", b"\xff" * 4]
    )
    for _ in range(draw(st.integers(0, 3))):
        start = draw(st.integers(0, len(content)))
        piece = draw(pieces)
        content[start : start + draw(st.sampled_from([0, 1, len(piece)]))] = piece
    return bytes(content[: draw(st.none() | st.integers(0, len(content)))])
