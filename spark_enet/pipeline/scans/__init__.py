"""The work that executors do on blocks of rows."""
