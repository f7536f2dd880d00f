"""Forward models: a sky seen through the beams."""
