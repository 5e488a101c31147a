"""Where the live meter's samples come from. No error here quotes one, since it is a true value."""
