"""One module a command, each with `add_arguments(parser)` and `run(args) -> int`.

For `--help`, each has an `EXAMPLE`, and one with many flags names its `MAIN_FLAGS`.
"""
