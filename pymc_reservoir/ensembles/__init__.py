"""The approximate samplers, whose members are independent."""
