"""Tables, curves, histories and option quotes, in files as people save them."""

from jaxswing.desk.files.options import QuotedOption, read_option_quotes
from jaxswing.desk.files.prices import History, read_curve, read_history
from jaxswing.desk.files.reading import read_table
from jaxswing.desk.files.table import Row, Table
from jaxswing.desk.files.writing import write_table

__all__ = [
    "History",
    "QuotedOption",
    "Row",
    "Table",
    "read_curve",
    "read_history",
    "read_option_quotes",
    "read_table",
    "write_table",
]
