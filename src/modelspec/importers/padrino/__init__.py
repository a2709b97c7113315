"""Importing the PADRINO database of integral projection models. docs/padrino.md describes the translation."""
