"""Voltage beams of single dishes and of an array."""
