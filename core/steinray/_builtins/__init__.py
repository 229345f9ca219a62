"""The problems of the paper, with exact derivatives. `steinray.examples` exports them."""
