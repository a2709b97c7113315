"""The notes that every result repeats: that its data are not real."""

from __future__ import annotations

from collections.abc import Iterable


def is_about_simulation(note: str) -> bool:
    return "SIMULATED" in note


def simulated_among(notes: Iterable[str]) -> list[str]:
    return list(filter(is_about_simulation, notes))
