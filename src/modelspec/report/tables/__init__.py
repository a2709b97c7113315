"""One definition of each table, which serves the screen, notebooks and pages alike."""
