"""Reword the library's messages for the command, with flags in place of Python's keywords."""

import ast
import re
import shlex

_FLAGS = {
    r"day_first=True": "--day-first",
    r"day_first=False": "--month-first",
    r"all_columns=True|read_file's keyword all_columns": "--all",
    r"\b(date|ticker)_column=False": r"--\1-column none",
    r"the keyword column": "--column",
    r"the keyword date_format": "--date-format",
    r"missing=.drop.": "--drop-missing",
    r"pass realized=": "pass --realized COLUMN",
    r"^midas_x\b": "--midas-x",
    r"^realized\b": "--realized",
    r"fit them as they are": "pass --returns",
    r"Convert prices with jaxvol.to_returns": "Check --column and --returns",
    r"\b(dist|mean|method|scheme|criterion|dt)=(?![^(]*\))": r"--\1 ",
}
# The reader's keywords, each with its value: a number, or a text as Python writes it.
_FILE_KEYWORD = re.compile(
    r"\b((?:date_|ticker_)?column|date_format|decimal|encoding|sheet|table|member)="
    r"""(\d+|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
)


def _as_flag(keyword: re.Match[str]) -> str:
    """Write one of the reader's keywords as a flag, with its value quoted for a shell."""
    flag, value = f"--{keyword[1].replace('_', '-')}", keyword[2]
    # Between single quotes, a shell changes nothing.
    is_safe = value.isdigit() or (value[0] == "'" and "\\" not in value)
    return f"{flag} {value if is_safe else shlex.quote(ast.literal_eval(value))}"


def with_flags(message: object) -> str:
    """Return a message on one line, with its remedies as they are typed in a shell."""
    text = _FILE_KEYWORD.sub(_as_flag, " ".join(str(message).split()))
    for keyword, flag in _FLAGS.items():
        text = re.sub(keyword, flag, text)
    return text
