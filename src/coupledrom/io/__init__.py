"""Reading the files that users bring, and writing those that they take away."""
