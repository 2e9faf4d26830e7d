"""The linear program over occupation measures, in PuLP."""
