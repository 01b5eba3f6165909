"""What was recorded: subjects with their electrodes, and what people say of channels."""
