"""Each method's keys and traits: what is known of it without importing it."""
