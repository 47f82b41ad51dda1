"""The economic loss of the back-offs that a structure needs under IMC tuning."""
