"""The interchangeable parts of an agent."""
