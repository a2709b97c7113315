"""Importing the PADRINO database of integral projection models. docs/systems/padrino.md describes the translation."""
