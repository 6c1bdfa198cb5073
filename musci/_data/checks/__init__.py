"""Signs of trouble in the rows, which become warnings."""
