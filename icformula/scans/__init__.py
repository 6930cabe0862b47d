"""One model over many markers, with a score test that stays right for any of them."""
