"""The one reader of meter files. `reader.read_files` is the way in."""
