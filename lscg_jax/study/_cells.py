"""Reading one cell as a spreadsheet may have spelled it. Each reader raises the cause."""

import re

_TRUE = "true 1 1.0 yes wahr vrai verdadero vero verdadeiro waar sant sand tosi prawda истина"
_FALSE = "false 0 0.0 no falsch faux falso onwaar falskt falsk usann epätosi fałsz ложь"
_BOOLEANS = dict.fromkeys(_TRUE.split(), True) | dict.fromkeys(_FALSE.split(), False)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?!\1)([.,]\d*)?")
_SIGNS = str.maketrans("\u2212\u00a0\u202f\u2019", "-  '")


def boolean(text: str) -> bool:
    try:
        return _BOOLEANS[text.strip().lower()]
    except KeyError:
        raise ValueError("is neither true nor false") from None


def count(text: str, decimal: str) -> int:
    """`decimal` is a number from the same row, whose mark tells how to read 50,000."""
    if text.isascii() and text.isdigit() and len(text) < 19:
        return int(text)
    plain = text.translate(_SIGNS).strip()
    if re.fullmatch(r"[1-9]\d{0,2}[.,]000", plain):
        marks = re.findall("[.,]", decimal)
        if not marks:
            raise ValueError("is ambiguous: its mark may group thousands, or begin decimals")
        return int(plain[:-4]) * (1 if plain[-4] == marks[-1] else 1000)
    value = real(_ungrouped(plain))
    if not value.is_integer() or not 0 <= value < 2**63:
        raise ValueError("is no whole number from zero upward")
    return int(value)


def real(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        plain = text.translate(_SIGNS).strip()
    if len(re.findall("[.,' ]", plain)) > 1 or " " in plain or "'" in plain:
        plain = _ungrouped(plain)
    try:
        return float(plain.replace(",", "."))
    except ValueError:
        raise ValueError("is no number" if plain else "is empty") from None


def _ungrouped(text: str) -> str:
    grouped = _GROUPED.fullmatch(text)
    return text.replace(grouped[1], "") if grouped else text
