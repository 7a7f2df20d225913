"""Results for people: the report and the pictures."""
