"""What is simulated: materials, contacts, units and scales."""
