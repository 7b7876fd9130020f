"""Running a suite and keeping its results. It knows no particular task or method."""
