"""What is asked, what is known without sampling, and what is refused."""
