"""Graph files: a parser for each format, and one builder that checks what they find."""
