"""Every flag is a setting: `--adjacency-kw`, `HUSHMETER_ADJACENCY_KW`, `adjacency_kw` in TOML."""

import argparse
import os
import sys
import tomllib
from collections.abc import Callable, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from hushmeter.errors import InputError

SETTINGS_FILE = Path("hushmeter.toml")
# These change money or delete data, so they never apply unseen.
_WEIGHTY = (
    *("tariff", "from", "final", "at"),
    *("erase", "ids_file", "force", "accept_lost_input", "restore", "history"),
)
_SWITCH_WORDS = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}

Flags = dict[str, argparse.Action]


def setting_keys(parser: argparse.ArgumentParser) -> Flags:
    """Each of the parser's flags, by its key in the settings file."""
    return {
        flag[2:].replace("-", "_"): action
        for action in parser._actions
        for flag in action.option_strings
        if flag.startswith("--") and flag != "--help"
    }


def parse_settings(
    parser: argparse.ArgumentParser,
    argv: Sequence[str],
    all_flags: Callable[[], dict[str, Flags]] = dict,
) -> argparse.Namespace:
    """Parse `argv`, taking each absent flag from the environment, else the settings file.

    In the file, the command's own table wins over the top level, which all commands share, as they
    do variables. `all_flags` gives every command's flags. That is slow, so it is asked only about
    what looks like a slip. `shared_settings` in the result lists the keys that were so shared.
    """
    command, actions = parser.prog.split()[-1].replace("-", "_"), setting_keys(parser)
    stored = {} if {"-h", "--help"} & set(argv) else _read_file()
    tables = {key: stored.pop(key) for key in list(stored) if isinstance(stored[key], dict)}
    own = _with_underscores(tables.get(command, {}))
    _refuse_slips(actions, command, stored, own, tables, all_flags)
    given, shared = {word.partition("=")[0] for word in argv}, set()
    for key, action in actions.items():
        variable = f"HUSHMETER_{key.upper()}"
        offers = (
            (os.environ.get(variable) or None, variable, True),
            (own.get(key), f"{key} under [{command}] in {SETTINGS_FILE}", False),
            (stored.get(key), f"{key} in {SETTINGS_FILE}", True),
        )
        for value, source, is_shared in () if given & set(action.option_strings) else offers:
            if value is None or (is_shared and _is_for_another(key, value, action, all_flags)):
                continue
            action.default, action.required = _convert(action, value, source), False
            shared |= {key} if is_shared else set()
            if key in _WEIGHTY and action.default:
                flag = action.option_strings[0] + ("" if action.nargs == 0 else f" {value}")
                print(f"{parser.prog}: taking {flag} from {source}", file=sys.stderr)
            break
    return parser.parse_args(argv, argparse.Namespace(shared_settings=shared))


def _refuse_slips(
    actions: Flags,
    command: str,
    stored: dict[str, Any],
    own: dict[str, Any],
    tables: dict[str, Any],
    all_flags: Callable[[], dict[str, Flags]],
) -> None:
    for key in stored.keys() - actions.keys():
        meant = get_close_matches(key, actions, 1, 0.75)
        if meant and not any(key in flags for flags in all_flags().values()):
            raise InputError(f"{key} in {SETTINGS_FILE} is no setting; did you mean {meant[0]}?")
    for key in own.keys() - actions.keys():
        raise InputError(f"{key} under [{command}] in {SETTINGS_FILE} is no flag of that command")
    for name in set(get_close_matches(command, tables, cutoff=0.75)) - {command}:
        if name.replace("_", "-") not in all_flags():
            raise InputError(f"[{name}] in {SETTINGS_FILE} is no command; is it [{command}]?")


def _is_for_another(
    key: str, value: object, action: argparse.Action, all_flags: Callable[[], dict[str, Flags]]
) -> bool:
    """Whether a shared value is none of this flag's choices, but is one of another command's."""
    if action.choices is None or str(value) in map(str, action.choices):
        return False
    others = (flags[key].choices for flags in all_flags().values() if key in flags)
    return any(str(value) in map(str, choices or ()) for choices in others)


def _read_file() -> dict[str, Any]:
    if not SETTINGS_FILE.exists():
        return {}
    try:
        return _with_underscores(tomllib.loads(SETTINGS_FILE.read_text(encoding="utf-8-sig")))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{SETTINGS_FILE} is not UTF-8 TOML: {error}") from None


def _with_underscores(table: dict[str, Any]) -> dict[str, Any]:
    return {key.replace("-", "_"): value for key, value in table.items()}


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
