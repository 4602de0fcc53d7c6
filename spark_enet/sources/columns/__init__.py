"""From the columns of any source to checked blocks of rows."""
