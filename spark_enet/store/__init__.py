"""The saved format, and writing it so that a crash leaves the old or the new version whole."""
