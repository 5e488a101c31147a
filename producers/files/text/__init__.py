"""From lines to tables of cells, and what a cell holds."""
