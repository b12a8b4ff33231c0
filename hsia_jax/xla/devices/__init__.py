"""What differs between kinds of device, and between one device and several."""
