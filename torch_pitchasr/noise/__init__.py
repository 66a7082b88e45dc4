"""Noise estimates from pitch: SNR, voice activity, extrapolation and tunnelling."""
