"""Images from visibilities."""
