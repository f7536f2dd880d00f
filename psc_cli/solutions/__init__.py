"""Solution types, their tables and their exports."""
