"""A reader for each file format, with the parts that several of them share."""
