"""`python -m psc_cli`."""

from psc_cli.cli.main import main

main()
