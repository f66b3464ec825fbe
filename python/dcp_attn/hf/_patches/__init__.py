"""What DCP knows of other libraries' internals, and what it replaces in them. There is one file for each library."""
