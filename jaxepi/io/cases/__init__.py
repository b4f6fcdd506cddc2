"""Case counts and other time series, read from tables as agencies and spreadsheets save them.

`read_cases` gives the series. `read_table` stops earlier, at named columns of text.
"""

from jaxepi.io.cases.reader import read_cases
from jaxepi.io.cases.result import Cases
from jaxepi.io.cases.sheets.grid import SIZE_LIMIT
from jaxepi.io.cases.sheets.read_table import read_table
from jaxepi.io.cases.sheets.table import Table

__all__ = ["SIZE_LIMIT", "Cases", "Table", "read_cases", "read_table"]
