"""A module for each command, whose `run` gives what is printed; and what goes into and out of `fit`."""
