"""Every flag is a setting: `--adjacency-kw`, `HUSHMETER_ADJACENCY_KW`, `adjacency_kw` in TOML."""

import argparse
import os
import tomllib
from collections.abc import Callable, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from hushmeter.errors import InputError

SETTINGS_FILE = Path("hushmeter.toml")
_SWITCH_WORDS = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


def setting_keys(parser: argparse.ArgumentParser) -> dict[str, argparse.Action]:
    """Each of the parser's flags, by its key in the settings file."""
    return {
        flag[2:].replace("-", "_"): action
        for action in parser._actions
        for flag in action.option_strings
        if flag.startswith("--") and flag != "--help"
    }


def parse_settings(
    parser: argparse.ArgumentParser, argv: Sequence[str], all_keys: Callable[[], set[str]] = set
) -> argparse.Namespace:
    """Parse `argv`, taking each absent flag from the environment, else the settings file.

    The file may hold other commands' keys, which `all_keys` lists. That is slow, so it is asked
    only about a key that looks like a slip for one of this command's.
    """
    stored = {} if {"-h", "--help"} & set(argv) else _read_file()
    given = {word.partition("=")[0] for word in argv}
    actions = setting_keys(parser)
    for key in stored.keys() - actions.keys():
        if (meant := get_close_matches(key, actions, 1, 0.75)) and key not in all_keys():
            raise InputError(f"{key} in {SETTINGS_FILE} is no setting; did you mean {meant[0]}?")
    for key, action in actions.items():
        if given & set(action.option_strings):
            continue
        variable = f"HUSHMETER_{key.upper()}"
        if os.environ.get(variable):
            action.default = _convert(action, os.environ[variable], variable)
        elif key in stored:
            action.default = _convert(action, stored[key], f"{key} in {SETTINGS_FILE}")
        else:
            continue
        action.required = False
    return parser.parse_args(argv)


def _read_file() -> dict[str, Any]:
    if not SETTINGS_FILE.exists():
        return {}
    try:
        stored = tomllib.loads(SETTINGS_FILE.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{SETTINGS_FILE} is not UTF-8 TOML: {error}") from None
    return {key.replace("-", "_"): value for key, value in stored.items()}


def _convert(action: argparse.Action, value: object, source: str) -> object:
    if action.nargs == 0:
        if str(value).lower() not in _SWITCH_WORDS:
            raise InputError(f"{source} must be true or false, not {value!r}")
        return _SWITCH_WORDS[str(value).lower()]
    if isinstance(action, argparse._AppendAction):
        items = value if isinstance(value, list) else [value]
        return [_convert_one(action, str(item), source) for item in items]
    return _convert_one(action, str(value), source)


def _convert_one(action: argparse.Action, text: str, source: str) -> object:
    try:
        value = action.type(text) if callable(action.type) else text
    except (ValueError, argparse.ArgumentTypeError) as error:
        raise InputError(f"{source}: {error}") from None
    if action.choices is not None and value not in action.choices:
        raise InputError(f"{source} must be one of {', '.join(map(str, action.choices))}")
    return value
