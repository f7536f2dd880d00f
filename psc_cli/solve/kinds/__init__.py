"""The kinds of parameter that a solve can have. `protocol.py` says what each must offer."""
