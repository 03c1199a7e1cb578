"""Phrases that results and messages share."""

from collections.abc import Mapping


def criterion_text(discount: float | None) -> str:
    return "long-run average" if discount is None else f"discounted ({discount:.12g})"


def rates_text(rates: Mapping[str, float]) -> str:
    return ", ".join(f"{name} {rate:.6g}" for name, rate in rates.items())


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
