"""Reading text and workbooks as tables. `layout` decides what a table is."""
