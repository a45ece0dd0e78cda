"""Solutions, exports, plots and the report."""
