"""Tables as people save them.

Each format's reader gives a `Table` of cells as they were typed. `values` turns the columns
that an analysis uses into numbers and labels; `writing` copies the cells to the output.
"""

from musci._files.datafiles.reading import read_table

__all__ = ["read_table"]
