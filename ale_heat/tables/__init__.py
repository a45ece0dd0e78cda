"""Tables and logs as spreadsheets and loggers save them. It knows nothing of a case."""
