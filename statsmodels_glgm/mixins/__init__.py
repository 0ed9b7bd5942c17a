"""Methods shared by the results of every model the package serves."""
