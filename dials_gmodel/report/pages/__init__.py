"""The subjects of a report, their plots, and the HTML pages."""
