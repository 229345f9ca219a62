"""steinray beside other samplers, with every cost counted at the model. See docs/speed.md."""
