"""Two routes to the same inequality: semidefinite programming and Riccati equations."""
