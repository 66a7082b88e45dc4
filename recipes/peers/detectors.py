"""Other detectors of speech in 16 kHz audio."""

import numpy as np

from recipes.peers.sessions import inside, onnx_session

SILERO_HOP = 512
_SILERO_CONTEXT = 64


def silero(samples: np.ndarray) -> np.ndarray:
    """The chance of speech in each whole hop of 32 ms."""
    session = onnx_session(inside("silero_vad", "data/silero_vad.onnx"))
    state, rate, chances = np.zeros((2, 1, 128), np.float32), np.array(16000), []
    padded = np.float32(np.pad(samples, (_SILERO_CONTEXT, 0)))
    for start in range(0, len(samples) - SILERO_HOP + 1, SILERO_HOP):
        window = padded[None, start : start + _SILERO_CONTEXT + SILERO_HOP]
        chance, state = session.run(None, {"input": window, "state": state, "sr": rate})
        chances.append(chance.item())
    return np.array(chances)


def holds_voice(samples: np.ndarray) -> bool:
    """Whether Silero gives any hop an even chance of speech."""
    return bool((silero(0.5 * samples / np.abs(samples).max()) >= 0.5).any())
