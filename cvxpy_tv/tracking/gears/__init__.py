"""The ways to answer at a time, and the policy that takes the cheapest."""
