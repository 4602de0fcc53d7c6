"""The grammar of the command line and of config files."""
