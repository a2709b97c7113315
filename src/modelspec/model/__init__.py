"""A spec made explicit: its quantities as equation graphs, checked; and the forms that methods need."""
