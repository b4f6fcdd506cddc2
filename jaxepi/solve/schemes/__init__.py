"""Ways to move the compartments over one step."""
