"""The notes that every result repeats: that its data are not real. They are known by their type."""

from __future__ import annotations

from collections.abc import Iterable

from modelspec.errors import OriginNote, SimulatedNote
from modelspec.notices import Kind, Notice, notice


def is_about_simulation(note: str) -> bool:
    return isinstance(note, SimulatedNote)


def notes_on_simulated_data(notes: Iterable[str]) -> list[str]:
    return list(filter(is_about_simulation, notes))


def as_notice(note: str) -> Notice:
    """A model's note as a fit's record keeps it, with a kind that gives back its type when it is worded again."""
    if isinstance(note, OriginNote):
        return notice(Kind.ORIGIN_OF_TABLE, text=str(note))
    return notice(Kind.SIMULATED_TABLE if is_about_simulation(note) else Kind.TEXT, text=str(note))


def from_released(notes: Iterable[str]) -> list[str]:
    """Notes from a file that holds only their words, as released ones do, with their types restored."""
    return [SimulatedNote(note) if "SIMULATED" in note else note for note in notes]
