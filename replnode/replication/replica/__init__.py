"""The replica's end of a link: it follows a master, takes its snapshot and applies its stream."""
