"""The keys under which imputax keeps what it knows of a table in the DataFrame's `attrs`.

Saved runs store these keys, so their text is part of the file format.
"""

NOTES = "imputax_notes"  # what the reader found in the file, as sentences for the summary
CODES = "imputax_codes"  # each labelled column's (code, label) pairs
VARIABLES = "imputax_variables"  # each column's label, such as the wording of its question
KNOWN_LEVELS = "imputax levels"  # in a stratum: by column, the levels of the whole table
