"""Plots of plain tables. matplotlib is imported only when one is drawn."""
