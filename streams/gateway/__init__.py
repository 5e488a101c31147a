"""The JSON gateway, which repacks single readings as frames and passes on settlements."""
