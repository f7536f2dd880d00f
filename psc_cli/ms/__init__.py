"""Measurement Sets: metadata, selection, chunked reading and column writing."""
