"""What must be found before any agent trains: the window of an endless problem, and its prices."""
