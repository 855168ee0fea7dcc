"""The targets of `qspec compile`. Each gives a file's text, or a folder's files by name."""
