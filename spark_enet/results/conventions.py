"""How a model's training file wrote its values, so that a new file is read alike."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Conventions:
    """What a flag said or the values showed. `decimals` and `units` are by column, under its folded name."""

    na_values: list[str] = field(default_factory=list)
    decimals: dict[str, str] = field(default_factory=dict)
    thousands: str | None = None
    units: dict[str, str] = field(default_factory=dict)
    encoding: str | None = None
    zero_based: bool = False
    bad_values: str = "error"
