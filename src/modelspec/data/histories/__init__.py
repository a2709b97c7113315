"""Capture histories of marked animals, from columns of a table, from an m-array, or from MARK's `.inp` files."""
