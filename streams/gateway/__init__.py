"""The JSON gateway, which repacks single readings as frames."""
