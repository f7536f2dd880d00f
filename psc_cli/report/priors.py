"""The sizes that a fit has learned, in plain words."""

from typing import Any

from psc_cli import registry

# For parameters that each solution interval has.
_IN_TIME = {
    "constant": "the part of each dish's {} that stays fixed",
    "scatter": "each dish's {}",
    "drift": "the drift of each dish's {}",
    "common drift": "the drift of the {} that all dishes share",
}


def describe_prior(prior: dict[str, Any]) -> tuple[str, str]:
    """The size with its unit, and what has that size, from the fields of a `Learned`."""
    kind = prior["kind"]
    part = prior["part"]
    noun = "offset" if kind == "offsets" else kind
    meaning = None
    if kind in registry.names():
        noun = registry.load(kind).noun
        meaning = registry.load(kind).prior_meaning(part)
    if meaning is None:
        meaning = _IN_TIME[part].format(noun) if part in _IN_TIME else f"{noun}: {part}"
    if prior["time_scale_s"]:
        meaning += f", over about {prior['time_scale_s'] / 60:.0f} min"
    return f"{float(format(prior['size'], '.2g')):g} {prior['unit']}".strip(), meaning


def prior_lines(priors: list[dict[str, Any]]) -> list[str]:
    """An indented line for each."""
    described = [describe_prior(prior) for prior in priors]
    width = max((len(size) for size, _ in described), default=0)
    return [f"  {size:{width}}  {meaning}" for size, meaning in described]
