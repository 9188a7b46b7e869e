"""Readers and writers of files, with a module or a package for each format.

Start at `opening`, which finds the files behind a path, tells their format and calls the reader. A reader returns a
`Cube`, whose lines are read on demand, or `Spectra`, which are in memory. Labels come from `labels.reader`, and dark
and white references from `references`.

Throughout the package, a parameter called `subject` is what a message begins with, usually the file's path.
"""
