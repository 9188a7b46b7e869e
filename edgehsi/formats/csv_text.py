"""Users' text in CSV files that a spreadsheet will open."""


def as_text(cell: str) -> str:
    """With an apostrophe before whatever a spreadsheet would run as a formula. For text cells, not numbers."""
    is_formula = cell.startswith(("\t", "\r", "\n")) or cell.lstrip().startswith(tuple("=+-@\uff1d\uff0b\uff0d\uff20"))
    return f"'{cell}" if is_formula else cell


def from_text(cell: str) -> str:
    """Undo `as_text`, and the ="text" with which other programs protect a cell."""
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell[1:] if cell.startswith("'") and as_text(cell[1:]) == cell else cell
