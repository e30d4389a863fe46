"""From bytes to typed cells: files, workbooks, numbers and times."""
