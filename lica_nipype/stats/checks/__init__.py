"""What could explain a finding, and the verdict on it."""
