"""One reader per file format, and the steps from what a file holds to a ``FieldStack``."""
