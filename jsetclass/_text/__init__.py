"""What the text of cells, labels and column names means. Files and frames share these rules."""
