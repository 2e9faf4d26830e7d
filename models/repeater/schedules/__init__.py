"""A known timetable of passes: its file, its MDP, and policies that know the time."""
