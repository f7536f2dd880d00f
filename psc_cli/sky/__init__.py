"""Sky models and their file formats."""
