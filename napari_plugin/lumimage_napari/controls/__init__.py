"""Forms, charts and background work that the panel and the jobs share."""
