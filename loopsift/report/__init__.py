"""Results for people and for programs: tables, CSV and JSON."""
