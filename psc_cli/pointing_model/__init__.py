"""From many nights of offsets to each dish's pointing model."""
