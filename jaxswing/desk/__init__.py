"""Files, tables, plots and the command line. Nothing else in jaxswing imports this package."""
