"""Results to terminal tables, CSV, LaTeX, figures and HTML."""
