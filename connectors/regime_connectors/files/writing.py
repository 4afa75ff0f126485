"""Text for the CSV files that we write."""

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def spreadsheet_safe(text: str) -> str:
    """The text, behind an apostrophe if a spreadsheet could run it as a formula. The reader drops that again."""
    risky = text.startswith(("\t", "\r", "\n")) or text.lstrip().startswith(_FORMULA_STARTS)
    return f"'{text}" if risky else text


def csv_cell(text: str) -> str:
    """One finished cell of text: safe, and quoted where it needs to be. Numbers don't come through here."""
    safe = spreadsheet_safe(text)
    # Semicolons and tabs split cells in some countries' spreadsheets.
    return '"' + safe.replace('"', '""') + '"' if any(mark in safe for mark in ',;\t"\r\n') else safe
