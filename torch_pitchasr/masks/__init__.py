"""Masks: how far each point of a spectrum can be trusted to be speech."""
