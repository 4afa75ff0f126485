"""Regime colours, from blue for the calmest to vermilion for the most turbulent.

The ends are Okabe and Ito's. The steps between differ in lightness as well as hue, so up to five regimes
stay apart in each kind of colour blindness.
"""

from collections.abc import Sized

_BLUE, _SKY, _GREY, _GOLD, _VERMILION = "#0072b2", "#7cc4f0", "#c9c9c4", "#f2cb3d", "#c94f00"
_RAMPS = (
    (),
    (_BLUE,),
    (_BLUE, _VERMILION),
    (_BLUE, _GOLD, _VERMILION),
    (_BLUE, _SKY, _GOLD, _VERMILION),
    (_BLUE, _SKY, _GREY, _GOLD, _VERMILION),
)


def regime_colours(regimes: Sized) -> list[str]:
    """One `#rrggbb` for each regime, given in order of rising volatility."""
    count = len(regimes)
    if count < len(_RAMPS):
        return list(_RAMPS[count])
    return [_along(_RAMPS[-1], rank / (count - 1)) for rank in range(count)]


def _along(ramp: tuple[str, ...], share: float) -> str:
    place = share * (len(ramp) - 1)
    index = min(int(place), len(ramp) - 2)
    ends = zip(bytes.fromhex(ramp[index][1:]), bytes.fromhex(ramp[index + 1][1:]), strict=True)
    return "#" + bytes(round(low + (high - low) * (place - index)) for low, high in ends).hex()
