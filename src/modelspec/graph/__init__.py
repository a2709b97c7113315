"""Equations on named axes: the one representation that every engine writes and the compiler reads."""
