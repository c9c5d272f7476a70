"""Formula, table and images into one checked study."""
