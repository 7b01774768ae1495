"""Read a table of numbers from a text or .npy file, or say what is wrong and how to fix it."""

from ._errors import TableError
from ._reader import Table, open_table, read_table

__all__ = ["Table", "TableError", "open_table", "read_table"]
