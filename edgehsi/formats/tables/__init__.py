"""Tables of spectra in CSV files, text and workbooks.

`grid` splits a file into cells, `layout` finds where the spectra stand among them, `in_rows` or `in_columns` takes them
out, and `reader` joins these steps.
"""
