"""Several questions of the same runs."""
