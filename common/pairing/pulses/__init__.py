"""Sources for records that go by number: prepare-and-measure pulses, and sifted bits."""
