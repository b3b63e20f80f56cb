"""Small files and results for the tests of reading and writing. Nothing here samples."""

import io

import openpyxl
import pandas as pd

import imputax as ix


def read(content, **options):
    return ix.read_table(
        io.BytesIO(content.encode() if isinstance(content, str) else content), **options
    )


def notes(table):
    return "; ".join(table.attrs["imputax_notes"])


def workbook(*sheets):
    book = openpyxl.Workbook()
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"wave {number + 1}")
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def passed_through(data):
    """A result of two tables that equal the input."""
    data = pd.DataFrame(data) if isinstance(data, dict) else data
    return ix.impute(data, m=2, kinds=dict.fromkeys(data.columns, "ignore"), progress=False)
