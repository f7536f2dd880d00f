"""Observations that were never made: layouts, empty sets, random skies and errors."""
