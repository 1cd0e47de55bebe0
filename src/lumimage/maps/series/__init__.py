"""A sample followed in time or against temperature."""
