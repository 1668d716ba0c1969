"""What each command does, as a function ``run_<command>(given, console)``."""
