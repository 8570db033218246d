"""What is asked, before any back end has been chosen."""
