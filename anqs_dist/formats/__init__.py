"""One reader for each kind of file, and telling them apart."""
