"""What is kept out of the model: Bragg spots, outliers and moving shadows."""
