"""The plots. Each draws a table that the results also give as numbers."""
