"""The paper's mean on a large network, from two sparse solves of the ungated walk."""
