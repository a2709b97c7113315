"""What a fit has found: its record, intervals, ranking and storage."""
