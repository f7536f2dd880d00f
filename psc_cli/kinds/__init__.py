"""One module for each kind of parameter that `--refine` takes. `psc_cli.registry` lists and loads them."""
