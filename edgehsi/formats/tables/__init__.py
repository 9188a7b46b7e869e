"""Tables of spectra in CSV files, text and workbooks."""
