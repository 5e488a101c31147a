"""From each meter's stamped values to whole watts on even intervals."""
