"""Results as terminal text, figures, HTML and files."""
