"""Files as people save them. Each gives the result of its clean twin, or an error that names the cell."""
