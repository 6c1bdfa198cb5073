"""The public attributes and methods of a fit's results, in three groups."""
