"""Serial ports through pyserial, carrying lines of text or binary frames."""
