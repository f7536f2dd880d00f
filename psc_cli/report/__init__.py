"""The page that `psc report` writes."""
