"""What had spoilt the data most, in plain words."""

from typing import Any

_NOTICEABLE = 0.1  # of the residuals' rms, which adds half a percent to an image's noise


def describe_effects(effects: list[dict[str, Any]]) -> list[str]:
    """Lines of text, from the fields of each `Effect`, largest first."""
    noticeable = [effect for effect in effects if effect["rms_over_residuals"] >= _NOTICEABLE]
    if not noticeable:
        return []
    heading = (
        f"With gains alone, the image would be limited most by {noticeable[0]['cause']}.\n"
        "How much each error had disturbed the visibilities, as a multiple of what is left now:"
    )
    return [heading, *(f"  {effect['rms_over_residuals']:5.2f}  {effect['cause']}" for effect in noticeable)]
