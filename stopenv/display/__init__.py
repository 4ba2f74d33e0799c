"""Tables, figures and the report. They know results only as plain data."""
