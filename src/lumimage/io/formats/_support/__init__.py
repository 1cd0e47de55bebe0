"""What the readers of camera files share."""
