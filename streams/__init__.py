"""The Faust app: agents, tables and the JSON gateway."""
