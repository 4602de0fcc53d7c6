"""From what is known of a table to fits and their error bars. Start reading at problem.py."""
