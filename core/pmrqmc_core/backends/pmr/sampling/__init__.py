"""What both samplers share."""
