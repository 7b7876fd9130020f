"""The paper's model: a conjugate linear regression for each mechanism."""
